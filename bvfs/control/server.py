"""The control socket, on which only the vault's owner and root are answered."""

import errno
import logging
import os
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import cache, partial
from types import GenericAlias
from typing import Any, get_type_hints

import trio

from bvfs.control import frames
from bvfs.control.enclosures import Enclosures
from bvfs.control.mounts import is_sandboxed
from bvfs.control.service import WAITING, Service
from bvfs.model.errors import BvfsError
from bvfs.model.packing import from_bytes
from bvfs.model.shapes import checked
from bvfs.protocol.wire import Malformed
from bvfs.vault.health import as_fault
from bvfs.vault.tasks import owning_nursery
from bvfs.vault.vault import Vault

log = logging.getLogger(__name__)
_CREDENTIALS = struct.Struct("iII")


class ControlServer:
    def __init__(
        self, vault: Vault, mount_point: bytes | None, stop_indexing: Callable[[], None]
    ) -> None:
        self._vault, self._mount_point, self._stop_indexing = vault, mount_point, stop_indexing
        self._connections = 0
        self.enclosures = Enclosures()
        self.called: set[str] = set()
        self._left = trio.lowlevel.ParkingLot()

    async def until_unused(self) -> None:
        while self._connections:
            await self._left.park()

    async def converse(self, stream: trio.SocketStream) -> None:
        try:
            await self._converse(stream)
        except Exception:  # It ends this connection, and not the mount.
            log.exception("A command's connection failed")

    async def _converse(self, stream: trio.SocketStream) -> None:
        peer = stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        pid, uid, _ = _CREDENTIALS.unpack(peer)
        if uid not in (0, os.geteuid()) or _may_be_sandboxed(pid, uid):
            return
        self._connections += 1
        try:
            with self._vault.claim() as claim:
                async with trio.open_nursery() as jobs:
                    shared = self._vault, self._mount_point, self._stop_indexing, self.enclosures
                    service = Service(*shared, pid, uid, claim, jobs)
                    await self._answer_all(stream, service)
                    jobs.cancel_scope.cancel()
        finally:
            self._connections -= 1
            self._left.unpark_all()

    async def _answer_all(self, stream: trio.SocketStream, service: Service) -> None:
        with suppress(trio.BrokenResourceError, EOFError, BvfsError):
            while True:
                length = frames.length_in(await _receive(stream, frames.LENGTH.size))
                request = await _receive(stream, length)
                await stream.send_all(await self._answer(stream, service, request))

    async def _answer(self, stream: trio.SocketStream, service: Service, request: bytes) -> bytes:
        try:
            method, arguments = _parse(request)
            self.called.add(method)
            call = partial(getattr(service, method), *arguments)
            result = await (_while_connected(stream, call) if method in WAITING else call())
            return frames.frame((result, None))
        except Exception as error:
            fault = as_fault(error)
            if fault is not error:
                log.exception("A command's request failed")
            return frames.frame((None, (fault.errno, fault.cause, fault.next_step)))


def _may_be_sandboxed(pid: int, uid: int) -> bool:
    """A sandbox hides the vaults that it knows of when it starts. This stops it at any other."""
    try:
        return bool(pid) and is_sandboxed(pid)  # It is 0 for a caller outside our container.
    except OSError:  # It has left the connection to a child, or `hidepid` hides root from us.
        return uid == os.geteuid()


async def _while_connected(
    stream: trio.SocketStream, call: Callable[[], Awaitable[object]]
) -> object:
    async def cancel_on_hang_up() -> None:
        with suppress(OSError):
            if await stream.socket.recv(1, socket.MSG_PEEK):
                return
        nursery.cancel_scope.cancel()

    async with owning_nursery() as nursery:
        nursery.start_soon(cancel_on_hang_up)
        result = await call()
        nursery.cancel_scope.cancel()
        return result
    raise BvfsError(errno.ECANCELED, "The command has stopped waiting")


async def _receive(stream: trio.SocketStream, length: int) -> bytes:
    parts = []
    while length:
        parts.append(await stream.receive_some(min(length, 1 << 20)))
        if not parts[-1]:
            raise EOFError
        length -= len(parts[-1])
    return b"".join(parts)


def _parse(request: bytes) -> tuple[str, tuple[Any, ...]]:
    """An argument of the wrong type could reach the open transaction, and spoil its commit."""
    try:
        version, method, arguments = checked(tuple[int, str, Any], from_bytes(request))
        if version != frames.FORMAT or method.startswith("_") or method not in vars(Service):
            cause = "Another release of bvfs holds this vault"
            raise BvfsError(errno.EPROTO, cause, "Unmount it, and mount it again")
        return method, checked(_parameters(method), arguments)
    except (ValueError, TypeError) as error:
        raise Malformed(error) from error


@cache
def _parameters(method: str) -> Any:
    hints = get_type_hints(getattr(Service, method))
    return GenericAlias(tuple, tuple(kind for name, kind in hints.items() if name != "return"))


@asynccontextmanager
async def serving(
    vault: Vault, mount_point: bytes | None = None, stop_indexing: Callable[[], None] = lambda: None
) -> AsyncIterator[ControlServer]:
    folder, server = vault.folder, ControlServer(vault, mount_point, stop_indexing)
    folder.socket.unlink(missing_ok=True)
    with trio.socket.socket(socket.AF_UNIX) as listener:
        with frames.address(folder) as address:
            await listener.bind(address)
        folder.socket.chmod(0o600)
        listener.listen()
        try:
            async with owning_nursery() as nursery:
                listeners = [trio.SocketListener(listener)]
                await nursery.start(trio.serve_listeners, server.converse, listeners)
                yield server
                nursery.cancel_scope.cancel()
        finally:
            folder.socket.unlink(missing_ok=True)
