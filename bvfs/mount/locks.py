"""The lock calls of a replica. Other mounts leave locks to the kernel."""

from collections.abc import Callable
from fcntl import F_RDLCK, F_UNLCK, F_WRLCK
from functools import partial
from struct import Struct

from bvfs.model.activities import Activity
from bvfs.mount import callers, opcodes
from bvfs.mount.adapter import Adapter
from bvfs.mount.calls import Calls
from bvfs.mount.channel import BODY, HEADER, Handler, Request
from bvfs.mount.errors import errno_of
from bvfs.replica.exclusion.locks import LockRequest, Locks
from bvfs.replica.leases.lock_table import Lock
from bvfs.views.view import FIRST_INODE

_LOCK, _FOUND = Struct("=4Q3I"), Struct("=QQII")
_CLOSE = Struct("=Q8xQ")
_FLOCK = 1


def _found(lock: Lock | None) -> bytes:
    if lock is None:
        return _FOUND.pack(0, 0, F_UNLCK, 0)
    return _FOUND.pack(lock.start, lock.last, F_WRLCK if lock.exclusive else F_RDLCK, lock.pid)


class LockCalls:
    """Only a call that cannot be answered at once gets a task.

    Nothing changes a view's file, so its locks guard nothing, and are all granted.
    """

    def __init__(self, calls: Calls, locks: Locks, adapter: Adapter) -> None:
        self._locks, self._channel, self._adapter = locks, calls.channel, adapter
        handlers = calls.channel.handlers
        for opcode, call, at_once in (
            (opcodes.GETLK, self._find, self._find_at_once),
            (opcodes.SETLK, partial(self._acquire, False), self._set_at_once),
            (opcodes.SETLKW, partial(self._acquire, True), self._set_at_once),
        ):
            calls.add(opcode, _LOCK, call)
            in_task = handlers[opcode]
            handlers[opcode] = partial(self._answer, at_once, in_task)
        handlers[opcodes.FLUSH] = self._flush
        handlers[opcodes.RELEASE] = partial(self._release, handlers[opcodes.RELEASE])

    def __enter__(self) -> None:
        """Serve the mount inside this."""

    def __exit__(self, *_: object) -> None:
        self._locks.end()

    def _decoded(self, *fields: int) -> LockRequest:
        number, owner, start, last, kind, pid, flags = fields
        handle = self._adapter.handle(number)
        return LockRequest(handle, owner, kind == F_WRLCK, bool(flags & _FLOCK), start, last, pid)

    def _answer(self, at_once: Callable[..., bytes | None], in_task: Handler) -> bool:
        channel = self._channel
        try:
            body = at_once(*_LOCK.unpack_from(channel.request, BODY))
        except Exception as error:
            channel.reply(channel.unique, error=errno_of(error, "lock"))
            return True
        if body is None:
            return in_task()
        if channel.unique != channel.replied_early:
            channel.reply(channel.unique, body)
        return True

    def _find_at_once(self, *fields: int) -> bytes | None:
        if fields[0] >= FIRST_INODE:
            return _found(None)
        lock = self._locks.find_here(asked := self._decoded(*fields))
        return _found(lock) if lock or self._locks.is_settled_here(asked) else None

    async def _find(self, request: Request, *fields: int) -> bytes:
        with self._adapter.interrupts.cancelling_for(request.pid):
            return _found(await self._locks.find(self._decoded(*fields)))

    def _set_at_once(self, *fields: int) -> bytes | None:
        if fields[0] >= FIRST_INODE:
            return b""
        if fields[4] == F_UNLCK:
            self._channel.reply_early(self._channel.unique, b"")
            self._locks.unlock(self._decoded(*fields))
        elif not self._locks.take(self._decoded(*fields), self._activity):
            return None
        return b""

    def _activity(self) -> Activity:
        request = Request._make((*HEADER.unpack_from(self._channel.request)[2:], b""))
        return self._adapter.attribution.of(request).by

    async def _acquire(self, wait: bool, request: Request, *fields: int) -> bytes:
        """Any signal ends a wait, and the kernel starts it again if the handler asks for that.

        Programs do not expect that of a try.
        """
        by = self._adapter.attribution.of(request).by
        has_open = partial(callers.has_open, request.pid)
        with (
            self._channel.interruptible(request.unique)
            if wait
            else self._adapter.interrupts.cancelling_for(request.pid)
        ):
            await self._locks.acquire(self._decoded(*fields), by, wait=wait, has_open=has_open)
        return b""

    def _flush(self) -> bool:
        """Closing any descriptor of a file ends the process's POSIX locks on it.

        So even a handle that only reads needs this request.
        """
        channel = self._channel
        channel.reply(channel.unique)
        if self._locks.are_held:
            number, owner = _CLOSE.unpack_from(channel.request, BODY)
            if number < FIRST_INODE:
                self._locks.drop_owner(self._adapter.handle(number), owner)
        return True

    def _release(self, following: Handler) -> bool:
        if self._locks.handles:
            number, _ = _CLOSE.unpack_from(self._channel.request, BODY)
            if number < FIRST_INODE:
                self._locks.close(self._adapter.handle(number))
        return following()
