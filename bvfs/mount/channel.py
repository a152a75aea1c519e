"""The kernel's requests as they come from /dev/fuse, before pyfuse3 sees them.

A request whose opcode has a handler here is answered here. That serves the calls that pyfuse3
lacks, whichever libfuse is installed, and is a shorter way for frequent ones. The layouts are
those of <linux/fuse.h>.
"""

import ctypes
import errno
import os
from collections.abc import Awaitable, Callable, Coroutine, Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from struct import Struct
from types import coroutine
from typing import Any, NamedTuple

import trio
from pyfuse3 import FUSEError

from bvfs.content.coding import Bytes
from bvfs.mount import opcodes
from bvfs.mount.library import load_library

HEADER = Struct("=IIQQIII4x")  # The length and the opcode, and then the first fields of `Request`.
BODY = HEADER.size
_START = Struct("=4xIQ")
_UNIQUE = Struct("=Q")
_REPLY = Struct("=IiQ")
NO_INODE = 0
_NOBODYS = 1 << 62  # In a `unique`, which the kernel counts up from 0.

# It reads `Channel.request`, and must not wait. It returns False to leave the request to pyfuse3.
Handler = Callable[[], bool]
Body = Bytes | list[Bytes]  # The parts of a list are sent in a row, which spares joining them.


class Request(NamedTuple):
    unique: int
    inode: int
    uid: int
    gid: int
    pid: int
    body: bytes


@coroutine
def _resumed(work: Coroutine[Any, Any, None], wait: object) -> Generator[object, object, None]:
    with suppress(StopIteration):
        while True:
            wait = work.send((yield wait))  # trio sends errors in as values too.


class Channel:
    def __init__(self, fd: int) -> None:
        library = load_library()
        room = ctypes.c_int.in_dll(library, "bvfs_room").value
        os.set_blocking(fd, False)
        self.fd = fd
        self._take: Callable[[int, int], int] = partial(library.bvfs_take, fd)
        # The latest request. It is overwritten by the next, so it does not outlive a wait.
        self.request = memoryview((ctypes.c_char * room).in_dll(library, "bvfs_request")).cast("B")
        self._length = ctypes.c_size_t.in_dll(library, "bvfs_length")
        self.unique = self.replied_early = 0
        # The request loop clears these. The second has it let other tasks run, and not poll.
        self.is_kept = self.gives_way = False
        # The loop sets this while it polls. On a shared core, an early reply gains nothing.
        self.has_own_core = False
        self.handlers: dict[int, Handler] = {opcodes.INTERRUPT: self._interrupt}
        self._waits: dict[int, trio.CancelScope] = {}
        self._begun: list[Awaitable[None]] = []

    def take(self, spin: int, sleep: int) -> bool:
        """Read the next request, if one comes in so many nanoseconds of polling, then of sleep.

        Raises OSError, with ENODEV once the folder is unmounted.
        """
        if (length := self._take(spin, sleep)) < 0:
            raise OSError(-length, os.strerror(-length))
        return length > 0

    def answer(self) -> bool:
        """Give the request that was taken to its handler. False if it is for pyfuse3."""
        opcode, self.unique = _START.unpack_from(self.request)
        handler = self.handlers.get(opcode)
        return handler is not None and handler()

    def name(self, skipped: int = 0) -> bytes:
        """That which ends the latest request, after so many bytes of its body."""
        return self.request[BODY + skipped : self._length.value - 1].tobytes()

    def reply(self, unique: int, body: Body = b"", error: int = 0) -> None:
        try:
            if isinstance(body, list):
                length = _REPLY.size + sum(map(len, body))
                os.writev(self.fd, (_REPLY.pack(length, -error, unique), *body))
            else:
                os.writev(self.fd, (_REPLY.pack(_REPLY.size + len(body), -error, unique), body))
        except OSError as failure:
            if failure.errno not in (errno.ENOENT, errno.ENODEV):  # Nobody waits for it any more.
                raise

    def reply_early(self, unique: int, body: bytes) -> None:
        """Let the caller run while its handler ends. The rest must neither wait nor fail."""
        self.reply(unique, body)
        self.replied_early = unique

    def notify(self, code: int, body: bytes) -> None:
        """It may wait for locks that requests hold, so call it in a thread."""
        self.reply(0, body, error=-code)

    def keep_for_libfuse(self) -> None:
        """Let libfuse learn of a request that was answered here. The kernel ignores its reply."""
        _UNIQUE.pack_into(self.request, 8, self.unique | _NOBODYS)
        self.is_kept = True

    def hand_to_worker(self, work: Coroutine[Any, Any, None], wait: object) -> None:
        """For a handler that has begun in the task that reads, and has now yielded `wait` to trio.

        It must go on in that task, and pyfuse3 lets another take over the reading only when it
        gets a request. So this one becomes a FORGET of `NO_INODE`, which needs no reply, and whose
        handler must await `rest_of_handler`.
        """
        length = BODY + _UNIQUE.size
        HEADER.pack_into(self.request, 0, length, opcodes.FORGET, _NOBODYS, NO_INODE, 0, 0, 0)
        self._length.value = length
        self._begun.append(_resumed(work, wait))

    def rest_of_handler(self) -> Awaitable[None]:
        return self._begun.pop()

    def in_task(
        self, nursery: trio.Nursery, handler: Callable[[Request], Awaitable[Body]]
    ) -> Handler:
        """For a call that may wait. `handler` gives the reply's body, or raises FUSEError."""

        async def run(request: Request) -> None:
            try:
                self.reply(request.unique, await handler(request))
            except FUSEError as error:
                self.reply(request.unique, error=error.errno)
            finally:
                self._waits.pop(request.unique, None)

        def start() -> bool:
            length, _, *fields = HEADER.unpack_from(self.request)
            self._waits[self.unique] = trio.CancelScope()  # The interrupt may come before the task.
            nursery.start_soon(run, Request._make((*fields, bytes(self.request[BODY:length]))))
            self.gives_way = True
            return True

        return start

    @contextmanager
    def interruptible(self, unique: int) -> Iterator[None]:
        """A signal to the request's caller cancels this block, which then raises EINTR.

        A handler of pyfuse3 enters it with `self.unique`, before it first waits.
        """
        scope = self._waits.setdefault(unique, trio.CancelScope())
        try:
            with scope:
                yield
        finally:
            self._waits.pop(unique, None)
        if scope.cancelled_caught:
            raise FUSEError(errno.EINTR)

    def _interrupt(self) -> bool:
        """The kernel sends it only after the request, and wants no reply."""
        with suppress(KeyError):
            self._waits[_UNIQUE.unpack_from(self.request, BODY)[0]].cancel()
        return True
