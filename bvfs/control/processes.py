"""What `/proc` tells of other processes. It never reads their arguments or environment."""

import ctypes
import os
import re
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeVar

from cachetools import LRUCache

T = TypeVar("T")
Key = tuple[int, float]
"""A pid with the time of its start, which no later process shares."""

TICK_SECONDS = 1 / os.sysconf("SC_CLK_TCK")  # How exact the time of a start is.
TRUSTED_SECONDS = 0.25  # Too short for the kernel to come round to the same pid again.
REMEMBERED = 2048
_PATIENCE_SECONDS = 2
_NAME_BYTES = 15
_PF_FORKNOEXEC = 0x40
_PR_SET_CHILD_SUBREAPER = 36
_WORD = re.compile(r"[\w.+-]+")

now = partial(time.clock_gettime, time.CLOCK_BOOTTIME)  # The clock of `Process.start`.
_readers = ThreadPoolExecutor(4, "processes")


class Process(NamedTuple):
    pid: int
    start: float
    parent: int
    group: int
    foreground: int  # The group that has its terminal, or -1.
    ignored: int  # Signals, as a mask.
    is_fork: bool  # It still runs its parent's program.
    title: bytes  # As the kernel has it.
    program: str
    executable: str  # For a script, its interpreter.

    @property
    def key(self) -> Key:
        return self.pid, self.start

    def ignores(self, number: signal.Signals) -> bool:
        return bool(self.ignored >> (number - 1) & 1)


class Processes:
    """Reads each process once, and again after it ran another program or was out of sight."""

    def __init__(self) -> None:
        self._known: LRUCache[int, tuple[Process, float]] = LRUCache(REMEMBERED)

    def find(self, pid: int, *, waits_for_us: bool = False) -> Process | None:
        """None if it is gone, or in a pid namespace that this one cannot see into.

        The id of a thread gives its process.
        """
        process, seen = self._known.pop(pid, (None, 0.0))
        asked = now()
        if not process or asked - seen > TRUSTED_SECONDS or _title(process.pid) != process.title:
            process = _read(pid) if waits_for_us else _guarded(_read, pid)
        if process:
            self._known[pid] = process, asked
        return process

    def ancestors(self, process: Process) -> Iterator[Process]:
        """From its parent upwards."""
        while process.parent:
            parent = self.find(process.parent)
            if parent and parent.start <= process.start:
                yield (process := parent)
                continue
            self._known.pop(process.pid, None)  # Its parent has ended, so it has another.
            again = self.find(process.pid)
            if not again or again.key != process.key or again.parent == process.parent:
                return
            process = again

    def children(self, process: Process) -> list[Process]:
        """Those that its first thread started or adopted, oldest first."""
        pids = _file(process.pid, b"task/%d/children" % process.pid, 1 << 16).split()
        return [child for pid in pids if (child := self.find(int(pid)))]


def exists(process: Process) -> bool:
    return bool(_title(process.pid))


def reads_and_writes(process: Process) -> tuple[int, int] | None:
    """How many of each its first thread has made. None for another user's."""
    words = (_guarded(_traffic, process.pid) or b"").split()
    return (int(words[5]), int(words[7])) if words else None


def adopt_orphans() -> None:
    """Keep every descendant below this process, however it detaches. Reap with `wait_for`."""
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        raise OSError(number := ctypes.get_errno(), os.strerror(number))


def wait_for(child: int) -> None:
    """Reap adopted orphans until this child has ended. The caller reaps the child."""
    while (ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT)) and ended.si_pid != child:
        os.waitpid(ended.si_pid, 0)


def _guarded(read: Callable[[int], T], pid: int) -> T | None:
    """A process in `execve` can hold a lock that the read needs, while it waits for the mount."""
    try:
        return _readers.submit(read, pid).result(_PATIENCE_SECONDS)
    except TimeoutError:
        return None


def _file(pid: int, name: bytes, most: int = 4096) -> bytes:
    try:
        fd = os.open(b"/proc/%d/%s" % (pid, name), os.O_RDONLY)
        try:
            return os.read(fd, most)
        finally:
            os.close(fd)
    except OSError:
        return b""


def _title(pid: int) -> bytes:
    return _file(pid, b"comm")[:-1]


def _traffic(pid: int) -> bytes:
    return _file(pid, b"task/%d/io" % pid)


def _read(pid: int) -> Process | None:
    head, _, tail = _file(pid, b"stat").rpartition(b") ")
    if not head:
        return None
    title, fields = head.partition(b" (")[2], tail.split()
    if fields[35] == b"-1":  # Only a thread has no signal for its end.
        found = re.search(rb"\nTgid:\s*(\d+)", _file(pid, b"status"))
        return _read(int(found[1])) if found and int(found[1]) != pid else None
    try:
        executable = _word(os.path.basename(os.readlink(b"/proc/%d/exe" % pid)))
    except OSError:
        executable = ""
    program = _word(title)
    # Node names its first thread, and with it the process.
    if program == "MainThread" or (len(title) == _NAME_BYTES and executable.startswith(program)):
        program = executable or program
    return Process(
        pid=pid,
        start=int(fields[19]) * TICK_SECONDS,
        parent=int(fields[1]),
        group=int(fields[2]),
        foreground=int(fields[5]),
        ignored=int(fields[30]),
        is_fork=bool(int(fields[6]) & _PF_FORKNOEXEC),
        title=title,
        program=program,
        executable=executable,
    )


def _word(name: bytes) -> str:
    """Only the first, since programs such as npm put their arguments into their titles."""
    found = _WORD.search(name.decode(errors="replace"))
    return found[0][:64] if found else ""
