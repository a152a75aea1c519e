"""The processes that use a local folder, as far as /proc shows them to this user."""

import errno
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from stat import S_ISREG, S_IWUSR

from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown


def refuse_writers(top: bytes) -> None:
    """An open file goes along with its folder, and so would all that is written to it later."""
    for pid in _processes():
        for path in (*_open_for_writing(pid, top), *_mapped_for_writing(pid, top)):
            cause = f"{_named(pid)} has {shown(path)} open for writing"
            raise BvfsError(errno.EBUSY, cause, "Close that program")


def standing_in(top: bytes) -> dict[int, str]:
    """The processes whose current folder is at or below `top`, each with its name."""
    found = {}
    for pid in _processes():
        with suppress(OSError):
            if is_within(os.readlink(b"/proc/%d/cwd" % pid), top):
                found[pid] = _named(pid)
    return found


def _processes() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit()]


def _named(pid: int) -> str:
    with suppress(OSError):
        return f"{shown(Path(f'/proc/{pid}/comm').read_bytes().strip())} (process {pid})"
    return f"Process {pid}"


def _open_for_writing(pid: int, top: bytes) -> Iterator[bytes]:
    with suppress(OSError):
        for fd in os.listdir(fds := b"/proc/%d/fd/" % pid):
            with suppress(OSError):
                path = os.readlink(fds + fd)
                # The link's own mode tells how the file was opened.
                if is_within(path, top) and os.lstat(fds + fd).st_mode & S_IWUSR and _is_file(path):
                    yield path


def _mapped_for_writing(pid: int, top: bytes) -> Iterator[bytes]:
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/maps").read_bytes().split(b"\n"):
            match line.split(maxsplit=5):
                case [_, b"rw-s" | b"rwxs" | b"-w-s", _, _, _, path]:
                    if is_within(path, top) and _is_file(path):
                        yield path


def _is_file(path: bytes) -> bool:
    """False for one that was deleted."""
    return os.path.lexists(path) and S_ISREG(os.lstat(path).st_mode)
