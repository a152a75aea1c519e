"""What the kernel does not say about the process behind a request."""

import os
import signal
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pyfuse3 import RequestContext

from bvfs.mount.channel import Request

Sender = RequestContext | Request  # Each has the caller's thread, user and group.
_CAP_FSETID = 1 << 4
_CAP_SYS_ADMIN = 1 << 21
# The kernel adds SIGKILL to any signal that ends a process with no core dump. So SIGHUP counts
# unless it is handled, when it mostly tells a service to reload its settings and go on.
_STOPPING = signal.SIGINT, signal.SIGQUIT, signal.SIGKILL, signal.SIGTERM


def _status(pid: int) -> dict[bytes, list[bytes]]:
    """Empty if the process is gone, or in a namespace that we cannot see into."""
    try:
        lines = Path(f"/proc/{pid}/status").read_bytes().split(b"\n")
    except OSError:
        return {}
    return {words[0]: words[1:] for words in map(bytes.split, lines) if words}


def _is_capable(caller: Sender, capability: int) -> bool:
    effective = _status(caller.pid).get(b"CapEff:")
    return not caller.uid and (not effective or bool(int(effective[0], 16) & capability))


def keeps_set_id(caller: Sender) -> bool:
    return _is_capable(caller, _CAP_FSETID)


def sees_trusted_xattrs(caller: Sender) -> bool:
    return _is_capable(caller, _CAP_SYS_ADMIN)


def keeps_set_gid(caller: Sender, gid: int) -> bool:
    if caller.gid == gid or keeps_set_id(caller):
        return True
    return b"%d" % gid in _status(caller.pid).get(b"Groups:", ())


def is_told_to_stop(thread: int) -> bool:
    """Whether such a signal waits for the thread to come back from its call."""
    status = _status(thread)
    own, shared, blocked = (
        int(status.get(name, [b"0"])[0], 16) for name in (b"SigPnd:", b"ShdPnd:", b"SigBlk:")
    )
    return any(((own | shared) & ~blocked) >> (number - 1) & 1 for number in _STOPPING)


def is_sync_program(thread: int) -> bool:
    return _program(thread) == b"sync\n"


def is_git(thread: int) -> bool:
    return _program(thread).startswith((b"git\n", b"git-"))


def has_open(thread: int, inode: int) -> bool:
    """Whether its process has a file with this number open. True if that cannot be seen."""
    try:
        descriptors = list(Path(f"/proc/{thread}/fdinfo").iterdir())
    except OSError:
        return True
    for each in descriptors:
        with suppress(OSError):  # Another thread has closed it.
            if b"\nino:\t%d\n" % inode in each.read_bytes():
                return True
    return False


def _program(thread: int) -> bytes:
    """Never cached: a shell that has listed a folder may become `sync` next."""
    try:
        fd = os.open(b"/proc/%d/comm" % thread, os.O_RDONLY)
        try:
            return os.read(fd, 16)
        finally:
            os.close(fd)
    except OSError:
        return b""


def visible_xattrs(names: Iterable[bytes], caller: Sender) -> list[bytes]:
    return [n for n in names if not n.startswith(b"trusted.") or sees_trusted_xattrs(caller)]
