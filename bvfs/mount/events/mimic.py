"""A process that repeats changes through a mount, so that the kernel raises their events.

The daemon knows this process, and answers its calls without changing anything. Before each call
it looks up a *cue*, which only that daemon confirms, so no call can reach another file system.
So that it starts quickly, this file is run by itself, without the package.
"""

import ctypes
import errno
import marshal
import os
import stat
import sys

CUE = b".bvfs-cue-"
CONFIRMED = errno.EALREADY
CREATE, DELETE, RENAME, SAVE, ALTER = range(5)

_TRIES = 3  # A listing may put the true name back into the kernel's cache between two calls.
_OPEN_TREE, _CLONE = 428, 1
_AT_FDCWD, _AT_SYMLINK_NOFOLLOW = -100, 0x100
_NOW, _OMIT = (1 << 30) - 1, (1 << 30) - 2
_FOLDER = os.O_PATH | os.O_DIRECTORY
_libc = ctypes.CDLL(None)

Name = tuple[bytes, int, bytes]  # A folder's path and its inode, and a name in it.


def repeat(point: bytes, steps: list[tuple[int, int, list[Name]]]) -> None:
    """Each step is an action, the mode of its node, and one name or two."""
    # A private copy of the mount does not keep `umount` busy. Only root may have one.
    top = _libc.syscall(_OPEN_TREE, _AT_FDCWD, point, _CLONE)
    if top < 0:
        top = os.open(point, _FOLDER)
    try:
        for number, (action, mode, names) in enumerate(steps):
            for _ in range(_TRIES):
                try:
                    _step(top, CUE + b"%d" % number, action, mode, names)
                    break
                except OSError:
                    continue
    finally:
        os.close(top)


def _step(top: int, cue: bytes, action: int, mode: int, names: list[Name]) -> None:
    if not _is_confirmed(top, cue):
        return
    places: list[tuple[int, bytes]] = []
    try:
        for path, inode, name in names:
            places.append((os.open(path, _FOLDER, dir_fd=top), name))
            found = os.fstat(places[-1][0])
            if (found.st_dev, found.st_ino) != (os.fstat(top).st_dev, inode):
                return
        if action in (DELETE, RENAME):
            for place in places:
                _look_afresh(*place)
            if not _is_confirmed(top, cue):
                return
        _act(action, mode, places)
    finally:
        for folder, _ in places:
            os.close(folder)


def _is_confirmed(top: int, cue: bytes) -> bool:
    try:
        os.lstat(cue, dir_fd=top)
    except OSError as error:
        return error.errno == CONFIRMED
    return False


def _look_afresh(folder: int, name: bytes) -> None:
    """Only a call that would make a name passes by the kernel's cache. This one always fails."""
    try:  # noqa: SIM105
        os.mkfifo(name, dir_fd=folder)
    except OSError:
        pass


def _act(action: int, mode: int, places: list[tuple[int, bytes]]) -> None:
    folder, name = places[0]
    if action == DELETE:
        (os.rmdir if stat.S_ISDIR(mode) else os.unlink)(name, dir_fd=folder)
    elif action == RENAME:
        os.rename(name, places[1][1], src_dir_fd=folder, dst_dir_fd=places[1][0])
    elif action == CREATE:
        (os.mkdir if stat.S_ISDIR(mode) else os.mknod)(name, dir_fd=folder)
    elif os.lstat(name, dir_fd=folder).st_dev == os.fstat(folder).st_dev:  # No mount covers it.
        # Setting mtime alone raises IN_MODIFY, and setting both times raises IN_ATTRIB.
        times = (ctypes.c_long * 4)(0, _OMIT if action == SAVE else _NOW, 0, _NOW)
        _libc.utimensat(folder, name, times, _AT_SYMLINK_NOFOLLOW)
        if action == SAVE and stat.S_ISREG(mode) and os.access(name, os.W_OK, dir_fd=folder):
            os.close(os.open(name, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder))
    if action != SAVE and action != ALTER:
        # The true node gets its name back, which `getcwd` needs in a folder.
        os.access(places[-1][1], os.F_OK, dir_fd=places[-1][0], follow_symlinks=False)


if __name__ == "__main__":
    while True:
        try:
            repeat(*marshal.load(sys.stdin.buffer))
        except EOFError:
            break
        except OSError:  # It was unmounted.
            pass
        os.write(1, b".")
