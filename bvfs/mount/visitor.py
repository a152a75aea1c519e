"""A short process that touches a mount for its daemon.

A daemon that waited in its own mount could not be killed: the kernel ends such a wait only once
the device is closed. So that it starts quickly, this file is run by itself, without the package.
It reads a function's name and arguments, and writes the result.
"""

import errno
import marshal
import os
import struct
import sys

_CLONE = 0x8004E500  # FUSE_DEV_IOC_CLONE
_INVALIDATE_INODE = 2
_LONGEST_REQUEST = 2 << 20


def visit(points: list[bytes], device: str, names: list[bytes]) -> list[bytes]:
    """Open the mount, sync each of the files, and close it. Returns those that it cannot open."""
    if (top := _open_mount(points, device)) is None:
        return names
    missed = [name for name in names if not _sync_file(top, name)]
    os.close(top)
    return missed


def visit_and_ask(points: list[bytes], device: str, names: list[bytes]) -> tuple[list[bytes], int]:
    """Also returns the errno of a page that could not be written. Linux tells it only once."""
    import ctypes

    missed, lost = visit(points, device, names), 0
    if (top := _open_mount(points, device)) is not None:
        lost = ctypes.CDLL(None, use_errno=True).syncfs(top) and ctypes.get_errno()
        os.close(top)
    return missed, lost


def _open_mount(points: list[bytes], device: str) -> int | None:
    for point in points:
        try:
            top = os.open(point, os.O_RDONLY | os.O_DIRECTORY)
        except OSError:
            continue
        found = os.fstat(top).st_dev
        if f"{os.major(found)}:{os.minor(found)}" == device:  # Another mount may cover it.
            return top
        os.close(top)
    return None


def _sync_file(top: int, name: bytes) -> bool:
    try:
        fd = os.open(name, os.O_RDONLY | os.O_NONBLOCK, dir_fd=top)
    except OSError:
        return False
    finally:
        os.access(name, os.F_OK, dir_fd=top)  # It is gone by now, and the kernel must learn that.
    for step in os.fsync, os.close:
        try:  # noqa: SIM105
            step(fd)
        except OSError:  # `syncfs` tells of it too.
            pass
    return True


def evict(device_fd: int, lifeline: int, inodes: list[int]) -> None:
    """Have the kernel write and drop these files' pages, which needs no path and no permission.

    The daemon holds the other end of `lifeline` for as long as it answers requests.
    """
    import fcntl
    import threading

    # With a descriptor of our own, the requests that a dying daemon has read die with it.
    clone = os.open("/dev/fuse", os.O_RDWR)
    fcntl.ioctl(clone, _CLONE, struct.pack("I", device_fd))
    os.close(device_fd)
    threading.Thread(target=_refuse_requests, args=(clone, lifeline), daemon=True).start()
    for inode in inodes:
        _send(clone, _INVALIDATE_INODE, 0, struct.pack("=Qqq", inode, 0, 0))


def _refuse_requests(clone: int, lifeline: int) -> None:
    """Our descriptor keeps the mount alive without its daemon, and `evict` waits for answers."""
    os.read(lifeline, 1)
    while True:
        (unique,) = struct.unpack_from("=8xQ", os.read(clone, _LONGEST_REQUEST))
        _send(clone, -errno.ENOTCONN, unique, b"")


def _send(clone: int, code: int, unique: int, body: bytes) -> None:
    try:  # noqa: SIM105
        os.write(clone, struct.pack("=IiQ", 16 + len(body), code, unique) + body)
    except FileNotFoundError:  # The kernel has forgotten the inode, or wants no answer.
        pass


if __name__ == "__main__":
    function, arguments = marshal.loads(sys.stdin.buffer.read())
    sys.stdout.buffer.write(marshal.dumps(globals()[function](*arguments)))
