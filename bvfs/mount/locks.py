"""The lock calls of a replica. Other mounts leave locks to the kernel."""

from fcntl import F_RDLCK, F_UNLCK, F_WRLCK
from functools import partial
from struct import Struct

from bvfs.mount.calls import Calls
from bvfs.mount.channel import BODY, Handler, Request
from bvfs.vault.lock_table import Lock, LockTable

_RELEASE, _FLUSH, _GETLK, _SETLK, _SETLKW = 18, 25, 31, 32, 33
_LOCK, _FOUND = Struct("=4Q3I"), Struct("=QQII")
_INODE, _CLOSE = Struct("=16xQ"), Struct("=Q8xQ")
_FLOCK = 1


def _decoded(inode: int, *fields: int) -> tuple[Lock, int]:
    handle, owner, start, last, kind, pid, flags = fields
    return Lock(inode, bool(flags & _FLOCK), owner, start, last, kind == F_WRLCK, pid, handle), kind


class LockCalls:
    """Only a lock that cannot be had at once gets a task."""

    def __init__(self, calls: Calls, table: LockTable) -> None:
        self._table, self._channel = table, calls.channel
        handlers = calls.channel.handlers
        calls.add_immediate(_GETLK, _LOCK, self._find)
        for opcode in _SETLK, _SETLKW:
            calls.add(opcode, _LOCK, call := self._wait if opcode == _SETLKW else self._ask, call)
            handlers[opcode] = partial(self._set, handlers[opcode])
        handlers[_FLUSH] = self._flush
        handlers[_RELEASE] = partial(self._release, handlers.get(_RELEASE))

    def __enter__(self) -> None:
        """Serve the mount inside this."""

    def __exit__(self, *_: object) -> None:
        self._table.close()

    def _find(self, inode: int, *fields: int) -> bytes:
        obstacles = self._table.obstacles(_decoded(inode, *fields)[0])
        if lock := min(obstacles, key=lambda each: each.start, default=None):
            kind = F_WRLCK if lock.exclusive else F_RDLCK
            return _FOUND.pack(lock.start, lock.last, kind, lock.pid)
        return _FOUND.pack(0, 0, F_UNLCK, 0)

    def _set(self, in_task: Handler) -> bool:
        request = self._channel.request
        lock, kind = _decoded(*_INODE.unpack_from(request), *_LOCK.unpack_from(request, BODY))
        if kind == F_UNLCK:
            self._table.unlock(lock)
        elif not self._table.take(lock):
            return in_task()
        self._channel.reply(self._channel.unique)
        return True

    async def _ask(self, request: Request, *fields: int) -> bytes:
        await self._table.acquire(_decoded(request.inode, *fields)[0], wait=False)
        return b""

    async def _wait(self, request: Request, *fields: int) -> bytes:
        """Any signal ends it, and the kernel starts the call again if the handler asks for that."""
        with self._channel.interruptible(request.unique):
            await self._table.acquire(_decoded(request.inode, *fields)[0], wait=True)
        return b""

    def _flush(self) -> bool:
        """Closing any descriptor of a file ends the process's POSIX locks on it.

        So no handle can be spared this request, not even one that only reads.
        """
        channel, table = self._channel, self._table
        channel.reply(channel.unique)
        if table.held and (inode := _INODE.unpack_from(channel.request)[0]) in table.held:
            _, owner = _CLOSE.unpack_from(channel.request, BODY)
            table.drop(inode, lambda lock: lock.owner == owner)
        return True

    def _release(self, following: Handler | None) -> bool:
        """What is still held through a handle belongs to the open file itself."""
        request, table = self._channel.request, self._table
        if table.held and (inode := _INODE.unpack_from(request)[0]) in table.held:
            handle, _ = _CLOSE.unpack_from(request, BODY)
            table.drop(inode, lambda lock: lock.handle == handle)
        return following is not None and following()
