import ctypes
import errno
import os
import struct

import pytest

from tests.mounts import Mount

libc = ctypes.CDLL(None, use_errno=True)
pytestmark = pytest.mark.usefixtures("root")


def handle_of(path):
    handle, mount_id = ctypes.create_string_buffer(struct.pack("I", 128), 136), ctypes.c_int()
    assert not libc.name_to_handle_at(-100, bytes(path), handle, ctypes.byref(mount_id), 0)
    return handle.raw


def opened(mount, handle):
    """A file's bytes, a folder's path and names, or the errno."""
    top = os.open(mount.path, os.O_RDONLY)
    fd = libc.open_by_handle_at(top, handle, os.O_RDONLY)
    os.close(top)
    if fd < 0:
        return ctypes.get_errno()
    try:
        return os.read(fd, 100)
    except IsADirectoryError:
        return os.readlink(f"/proc/self/fd/{fd}"), os.listdir(fd)
    finally:
        os.close(fd)


@pytest.mark.parametrize("kind", ["embedded", "replica"])
def test_handles_outlive_a_remount_but_not_their_files(request, kind):
    is_replica = kind == "replica"
    mount = request.getfixturevalue("mount_replica" if is_replica else "mount")
    mount = mount("one") if is_replica else mount
    mount.shell("mkdir -p a/b/c; printf kept > a/b/c/kept; printf gone > gone")
    paths = "a/b/c/kept", "a/b/c", "gone", "a/.bvfs"
    file, folder, gone, view = (handle_of(mount.path / path) for path in paths)
    mount.shell("mv a/b moved; rm gone")
    assert opened(mount, gone) == errno.ESTALE
    mount.remount()
    assert opened(mount, file) == b"kept"
    assert opened(mount, folder) == (str(mount.path / "moved/c"), ["kept"])
    assert opened(mount, gone) == opened(mount, view) == errno.ESTALE
    assert handle_of(mount.path / "moved/c/kept") == file


def test_a_handle_opens_nothing_in_another_vault(mount, folder):
    with Mount(folder / "other", folder / "other.vault").mount() as other:
        for each in mount, other:
            each.shell("printf text > file")
        assert (mount.path / "file").stat().st_ino == (other.path / "file").stat().st_ino
        other.remount()
        assert opened(other, handle_of(mount.path / "file")) == errno.ESTALE


def test_a_handle_opens_nothing_outside_the_mounted_folder(mount_replica):
    whole = mount_replica("whole")
    whole.shell("mkdir -p in/sub out; printf 1 > in/leaves; printf 2 > in/sub/file; bvfs sync")
    part = mount_replica("part", "--path", "in")
    handles = [handle_of(part.path / path) for path in ("leaves", "sub", "sub/file")]
    assert opened(part, handles[0]) == b"1"
    whole.shell("mv in/leaves in/sub out; bvfs sync")
    part.sync()
    assert [opened(part, handle) for handle in handles] == [errno.ESTALE] * 3
    part.remount()
    assert [opened(part, handle) for handle in handles] == [errno.ESTALE] * 3
