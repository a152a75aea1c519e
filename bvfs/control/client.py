"""Calling the process that holds a vault. This is all that `bvfs status` has to import."""

import errno
import os
import socket
import struct
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar, TypeVarTuple

from bvfs.control import frames
from bvfs.control.liveness import LOOK_SECONDS, PROBE_SECONDS, Silence
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.packing import from_bytes
from bvfs.model.shapes import checked

if TYPE_CHECKING:
    from bvfs.control.service import Service

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class _Method(Generic[*Arguments, T]):
    """Calls the service's method of the same name, and raises the BvfsError that it raised."""

    def __init__(self, _: Callable[[], Callable[["Service", *Arguments], Awaitable[T]]]) -> None:
        """The lambda gives mypy the signature. It is never run, since `Service` imports trio."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, client: "Client", _: type) -> Callable[[*Arguments], T]:
        return lambda *arguments: client.call(self._name, *arguments)


class Client:
    """One call at a time."""

    status = _Method(lambda: Service.status)
    mount_point = _Method(lambda: Service.mount_point)
    path_states = _Method(lambda: Service.path_states)
    settle = _Method(lambda: Service.settle)
    wait_for_rows = _Method(lambda: Service.wait_for_rows)
    sync = _Method(lambda: Service.sync)
    store_refusal = _Method(lambda: Service.store_refusal)
    want_checkpoint = _Method(lambda: Service.want_checkpoint)
    take_dropped_work = _Method(lambda: Service.take_dropped_work)
    set_patience = _Method(lambda: Service.set_patience)
    exchange = _Method(lambda: Service.exchange)
    tidy = _Method(lambda: Service.tidy)
    hush = _Method(lambda: Service.hush)
    dismiss = _Method(lambda: Service.dismiss)
    outcome = _Method(lambda: Service.outcome)
    commit = _Method(lambda: Service.commit)
    configure = _Method(lambda: Service.configure)
    add_patterns = _Method(lambda: Service.add_patterns)
    pin = _Method(lambda: Service.pin)
    unpin = _Method(lambda: Service.unpin)
    key = _Method(lambda: Service.key)
    change_key = _Method(lambda: Service.change_key)
    chunk = _Method(lambda: Service.chunk)
    stop_indexing = _Method(lambda: Service.stop_indexing)
    resolve = _Method(lambda: Service.resolve)
    read_object = _Method(lambda: Service.read_object)
    list_objects = _Method(lambda: Service.list_objects)
    writers = _Method(lambda: Service.writers)
    begin = _Method(lambda: Service.begin)
    enclose = _Method(lambda: Service.enclose)
    end_enclosure = _Method(lambda: Service.end_enclosure)
    apply = _Method(lambda: Service.apply)
    append = _Method(lambda: Service.append)
    presence = _Method(lambda: Service.presence)
    collect = _Method(lambda: Service.collect)
    follow = _Method(lambda: Service.follow)
    repair = _Method(lambda: Service.repair)
    store = _Method(lambda: Service.store)
    store_many = _Method(lambda: Service.store_many)
    compress_well = _Method(lambda: Service.compress_well)
    taken_bytes = _Method(lambda: Service.taken_bytes)

    def __init__(self, connection: socket.socket, folder: VaultFolder) -> None:
        self._socket, self._folder = connection, folder

    def another(self) -> "Client":
        """A second connection, whose calls do not wait for this one's."""
        if (client := connect(self._folder)) is None:
            raise self._gone()
        return client

    def call(self, method: str, *arguments: object) -> Any:
        self.send(method, *arguments)
        return self.receive()

    def expect_outcome(self) -> None:
        """Ask for `outcome` while the mount still answers. `receive` then waits for it."""
        self.send("outcome")

    def send(self, method: str, *arguments: object) -> None:
        rest = memoryview(frames.frame((frames.FORMAT, method, arguments)))
        try:
            while rest:
                rest = rest[_patiently(self._folder, partial(self._socket.send, rest)) :]
        except ConnectionError:
            raise self._gone() from None

    def receive(self) -> Any:
        reply = self._read(frames.length_in(self._read(frames.LENGTH.size)))
        try:
            result, error = checked(tuple[Any, tuple[int, str, str] | None], from_bytes(reply))
        except ValueError:
            cause = f"The answer of the process that holds the vault {self._folder} cannot be read"
            raise BvfsError(errno.EPROTO, cause, "Unmount it, and mount it again") from None
        if error:
            raise BvfsError(*error)
        return result

    def _read(self, length: int) -> bytes:
        parts = []
        while length:
            try:
                receive = partial(self._socket.recv, length, socket.MSG_WAITALL)
                parts.append(_patiently(self._folder, receive))
            except ConnectionError:
                raise self._gone() from None
            if not parts[-1]:
                raise self._gone()
            length -= len(parts[-1])
        return b"".join(parts)

    def _gone(self) -> BvfsError:
        cause = f"The process that held the vault {self._folder} has ended"
        return BvfsError(errno.ECONNRESET, cause, "Run the command again")

    def close(self) -> None:
        self._socket.close()


def connect(folder: VaultFolder) -> Client | None:
    """None if no process answers for the vault."""
    connection = _socket(LOOK_SECONDS)
    try:
        with frames.address(folder) as address:
            _patiently(folder, partial(connection.connect, address))
    except BvfsError:
        connection.close()
        raise
    except OSError as error:
        connection.close()
        if error.errno in (errno.ENOENT, errno.ECONNREFUSED, errno.ENOTDIR):
            return None
        cause = f"Cannot reach the vault {folder}: {os.strerror(error.errno or errno.EIO)}"
        raise BvfsError(errno.EACCES, cause, "Run the command as the vault's owner") from error
    return Client(connection, folder)


def _socket(seconds: float) -> socket.socket:
    """Its calls raise BlockingIOError after that long. `settimeout` would not wait to connect."""
    connection = socket.socket(socket.AF_UNIX)
    limit = struct.pack("ll", *divmod(int(seconds * 10**6), 10**6))
    for option in socket.SO_RCVTIMEO, socket.SO_SNDTIMEO:
        connection.setsockopt(socket.SOL_SOCKET, option, limit)
    return connection


def _patiently(folder: VaultFolder, step: Callable[[], T]) -> T:
    silence = Silence(lambda: f"The vault {folder}", partial(_is_alive, folder))
    while True:
        with suppress(BlockingIOError):
            return step()
        silence.go_on()


def _is_alive(folder: VaultFolder) -> bool:
    """One that takes no more connections is ending, which the wait itself will show."""
    try:
        with closing(_socket(PROBE_SECONDS)) as probe, frames.address(folder) as address:
            probe.connect(address)
            probe.sendall(frames.frame((frames.FORMAT, "mount_point", ())))
            probe.recv(1)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
