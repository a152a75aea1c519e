"""A capability was granted to the bytes that were there, however they come to change."""

import os

import fsspec
import pytest

from tests.mount.programs.calls import CAPABILITY, NET_RAW
from tests.mounts import bvfs_here

CHANGES = {
    "write": lambda fd: os.write(fd, b"more"),
    "shrink": lambda fd: os.ftruncate(fd, 1),
    "grow": lambda fd: os.ftruncate(fd, 100),
    "chown": lambda fd: os.fchown(fd, 1, 1),
}


def granted(path):
    path.write_bytes(b"program")
    os.setxattr(path, CAPABILITY, NET_RAW)
    os.setxattr(path, "user.kept", b"1")
    return path


def test_the_handle_that_made_a_file_clears_it_as_on_a_disk(root, mount, folder):
    for top in folder, mount.path:
        for name, change in CHANGES.items():
            for flags in os.O_WRONLY, os.O_RDWR, os.O_WRONLY | os.O_APPEND:
                fd = os.open(top / f"{name}{flags}", os.O_CREAT | flags)
                try:
                    os.write(fd, b"program")
                    os.setxattr(fd, CAPABILITY, NET_RAW)
                    os.setxattr(fd, "user.kept", b"1")
                    change(fd)
                    assert os.listxattr(fd) == ["user.kept"], (top, name, flags)
                finally:
                    os.close(fd)


def test_a_mount_without_attributes_clears_it_too(root, mount):
    for name in *CHANGES, "untouched":
        granted(mount.path / name)
    mount.umount()
    mount.mount("-o", "noxattr")
    for name, change in CHANGES.items():
        with open(mount.path / name, "r+b") as file:
            change(file.fileno())
    mount.umount()
    mount.mount()
    assert all(os.listxattr(mount.path / name) == ["user.kept"] for name in CHANGES)
    assert os.getxattr(mount.path / "untouched", CAPABILITY) == NET_RAW


@pytest.mark.parametrize("way", ["cp", "fsspec"])
def test_a_command_that_overwrites_a_file_clears_it(root, mount, way):
    file = granted(mount.path / "file")
    if way == "cp":
        (mount.path / "other").write_bytes(b"other")
        bvfs_here("cp", mount.path / "other", file)
    else:
        fsspec.filesystem("bvfs", vault=mount.vault).pipe_file("/file", b"other")
    assert (file.read_bytes(), os.listxattr(file)) == (b"other", ["user.kept"])
