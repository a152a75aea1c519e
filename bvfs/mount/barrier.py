"""Making the kernel hand over the closes and the mapped pages that it holds back.

Both travel as background requests, of which only so many are out at once. The rest wait in one
queue, in order, and other requests overtake them.
"""

import errno
import inspect
import marshal
import os
import select
import subprocess
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import trio

from bvfs.control.mounts import mount_table
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.text import shown
from bvfs.mount import visitor
from bvfs.mount.features import BACKGROUND_REQUESTS
from bvfs.mount.kernel import MOST_HANDLERS, Connection

_VISITOR = inspect.getsource(visitor)  # An upgrade may replace the file under a running mount.
_LOOK_SECONDS = 0.001
_LOOKS_BEFORE_VISIT = 10
_SLOW_LOOK_SECONDS = 0.01


class Barrier:
    """The adapter tells it of handles, whose numbers it takes from `numbers`.

    A visitor opens a file by an alias, so it does not matter where the file is or was moved.
    """

    def __init__(
        self, writers: Collection[NodeId], numbers: Iterator[int], is_named: Callable[[int], bool]
    ):
        self._writers, self._numbers, self._is_named = writers, numbers, is_named
        self.alias_prefix = b".bvfs-%s-" % os.urandom(8).hex().encode()
        self.visitors: dict[int, dict[bytes, int]] = {}  # The inodes that each may yet look up.
        self._mappable: dict[int, int] = {}  # The inode of each handle that reads and writes.
        self._newest_released = 0
        self._may_have_lost = False  # Whether a file was mappable since the last visit began.
        self._lost = 0
        # Two locks: a view that waits for closes may hold a folder that aliases are looked up in.
        self._visiting, self._closing = trio.Lock(), trio.Lock()
        self._connection: Connection | None = None

    @contextmanager
    def serving(self, connection: Connection) -> Iterator[None]:
        """Enter this in the task that runs `kernel.serve`, and leave when that returns."""
        self._server, self._poller = trio.lowlevel.current_task(), select.poll()
        self._poller.register(connection.channel.fd, select.POLLIN)
        self._lifeline, held = os.pipe()
        self._connection = connection
        try:
            yield
        finally:
            self._connection = None
            os.close(held)
            os.close(self._lifeline)

    def opened_mappable(self, number: int, inode: int) -> None:
        self._mappable[number], self._may_have_lost = inode, True

    def released(self, number: int) -> None:
        self._mappable.pop(number, None)
        if number > self._newest_released:
            self._newest_released = number

    def take_alias(self, pid: int, name: bytes) -> int | None:
        """The inode, once: a name that stayed in the kernel's cache would keep a deleted file."""
        return self.visitors.get(pid, {}).pop(name, None)

    async def collect(self, *, pages: bool) -> None:
        if not pages:
            return await self.collect_closes()
        await self.collect_pages()
        if code := self._lost:
            self._lost = 0
            cause = f"Some writes through mmap were not saved: {os.strerror(code)}"
            raise BvfsError(code, cause, "Check the files that programs had mapped, and try again")

    async def collect_closes(self) -> None:
        mark = next(self._numbers)
        for _ in range(_LOOKS_BEFORE_VISIT):
            if self._has_passed(mark):
                return
            await trio.sleep(_LOOK_SECONDS)
        async with self._closing:
            if not self._has_passed(mark):
                await self._visit(visitor.visit, {})  # Its own close goes to the end of the queue.
        while not self._has_passed(mark):
            await trio.sleep(_SLOW_LOOK_SECONDS)

    def _has_passed(self, mark: int) -> bool:
        """Whether the queue has been empty, or has given up a handle that is newer than `mark`."""
        if not self._connection or not self._writers or self._newest_released > mark:
            return True
        # pyfuse3 has a task for each request that it has read and not answered, and few others.
        handlers = self._server.child_nurseries[-1].child_tasks
        if len(handlers) >= MOST_HANDLERS:  # Nothing more is read until one of them ends.
            return trio.lowlevel.current_task() in handlers
        return len(handlers) < BACKGROUND_REQUESTS and not self._poller.poll(0)

    async def collect_pages(self) -> None:
        """Only `fsync` waits for a file's pages. `syncfs` does not, and may skip some."""
        async with self._visiting:
            if self._may_have_lost and self._connection:
                inodes = filter(self._is_named, set(self._mappable.values()))
                aliases = {self.alias_prefix + b"%d" % inode: inode for inode in inodes}
                self._may_have_lost = bool(self._mappable)
                missed, lost = await self._visit(visitor.visit_and_ask, aliases)
                self._lost = self._lost or lost
                if missed and self._connection:
                    fds = self._connection.channel.fd, self._lifeline
                    await self._run(visitor.evict, (*fds, [aliases[n] for n in missed]), {}, fds)
        await self.collect_closes()

    async def _visit(self, function: Callable[..., object], aliases: dict[bytes, int]) -> Any:
        assert self._connection
        device = self._connection.device
        points = [mount.point for mount in mount_table() if mount.device == device]
        return await self._run(function, (points, device, list(aliases)), aliases)

    async def _run(
        self,
        function: Callable[..., object],
        arguments: tuple[Any, ...],
        aliases: dict[bytes, int],
        fds: tuple[int, ...] = (),
    ) -> Any:
        """Cancelling neither kills the visitor nor waits for it: it may be waiting for us."""
        process = await trio.lowlevel.open_process(
            [sys.executable, "-IS", "-c", _VISITOR],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            pass_fds=fds,
            start_new_session=True,  # A second Ctrl-C is meant for the daemon.
        )
        assert process.stdin and process.stdout and process.stderr
        self.visitors[process.pid] = dict(aliases)
        try:
            async with process.stdout, process.stderr:
                async with process.stdin:
                    with suppress(trio.BrokenResourceError):
                        await process.stdin.send_all(marshal.dumps((function.__name__, arguments)))
                result = b"".join([part async for part in process.stdout])
                complaint = b"".join([part async for part in process.stderr])
            if code := await process.wait():
                why = shown(complaint.strip().rpartition(b"\n")[2]) or f"its helper exited {code}"
                cause = f"The mount cannot collect the writes that the kernel holds: {why}"
                raise BvfsError(errno.EIO, cause, "Try again")
            return marshal.loads(result)
        finally:
            del self.visitors[process.pid]
