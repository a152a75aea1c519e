"""Small disks, and filling them."""

import errno
import os
from contextlib import contextmanager
from itertools import count

from tests.mounts import KIB, noise, require_root, run


@contextmanager
def small_disk(path, mebibytes):
    require_root()
    path.mkdir()
    run("mount", "-t", "tmpfs", "-o", f"size={mebibytes}m", "tmpfs", path)
    try:
        yield path
    finally:
        run("umount", "--lazy", path)


def free_bytes(disk):
    found = os.statvfs(disk)
    return found.f_bavail * found.f_frsize


def fill_from_outside(disk):
    """As another program would, to the last block."""
    with open(disk / "other", "ab", buffering=0) as file, until_full():
        while True:
            file.write(bytes(256 * KIB))


@contextmanager
def until_full():
    try:
        yield
    except OSError as error:
        assert error.errno == errno.ENOSPC, error


def write_files(folder, size, most=None, name="file"):
    """Returns the names of those that found room. Each holds the noise of its name."""
    folder.mkdir(exist_ok=True)
    whole = []
    with until_full():
        for number in range(most) if most else count():
            path = folder / f"{name}-{number}"
            path.write_bytes(noise(path.name, size))
            whole.append(path.name)
    return whole


def assert_whole(folder, names, size):
    assert names
    for name in names:
        assert (folder / name).read_bytes() == noise(name, size), name
