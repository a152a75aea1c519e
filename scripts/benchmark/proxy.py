"""A network between a client and a local HTTP server, which counts, delays and fails on demand."""

import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPException, parse_headers
from io import BufferedReader, BytesIO
from typing import Self

_PIECE = 1 << 18


@dataclass(frozen=True)
class _Fault:
    """What befalls a reply after `after` bytes, if its request's first line holds `only`."""

    stalls: bool
    after: int
    only: str


@dataclass
class _Exchange:
    """A connection's latest request, and how much of the reply has passed."""

    line: str = ""
    replied: int = 0


class Proxy:
    """Listens on loopback, at `url`, until `with` ends. Bytes pass unchanged, signatures too."""

    def __init__(self, port: int, delay: float = 0) -> None:
        self.delay = delay
        """Seconds added to each request."""

        self._server = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port: int = self._listener.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self._state = threading.Condition()
        self._open: set[socket.socket] = set()
        self._offline = False
        self._fault: _Fault | None = None
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self.reset_counts()

    def __enter__(self) -> Self:
        self._acceptor.start()
        return self

    def __exit__(self, *_: object) -> None:
        _hang_up(self._listener)
        self._acceptor.join()
        self._listener.close()
        self.go_offline()

    def reset_counts(self) -> None:
        with self._state:
            self.requests: Counter[str] = Counter()
            self.bytes_up = self.bytes_down = 0

    def go_offline(self) -> None:
        """Drop every connection, and each new one."""
        self._change(None, offline=True)

    def stall(self, after: int = 0, only: str = "") -> None:
        """Hold back each reply past its first `after` bytes. Requests still take effect."""
        self._change(_Fault(True, after, only))

    def cut_replies(self, after: int = 0, only: str = "") -> None:
        """Hang up after that many bytes of each reply. Requests still take effect."""
        self._change(_Fault(False, after, only))

    def heal(self) -> None:
        self._change(None)

    def _change(self, fault: _Fault | None, *, offline: bool = False) -> None:
        with self._state:
            self._fault, self._offline = fault, offline
            if offline:
                _hang_up(*self._open)
            self._state.notify_all()

    def _accept(self) -> None:
        with suppress(OSError):  # The listener was shut down.
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with suppress(OSError), client, socket.create_connection(self._server) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._state:
                if self._offline:
                    return
                self._open.add(client)
            exchange = _Exchange()
            replies = threading.Thread(target=self._pass_replies, args=[server, client, exchange])
            replies.start()
            with suppress(OSError, HTTPException, ValueError), client.makefile("rb") as stream:
                self._pass_requests(stream, server, exchange)
            _hang_up(client, server)
            with self._state:
                self._open.remove(client)
            replies.join()

    def _pass_requests(
        self, stream: BufferedReader, server: socket.socket, exchange: _Exchange
    ) -> None:
        while line := stream.readline():
            exchange.line, exchange.replied = line.decode("latin-1"), 0
            with self._state:
                self.requests[exchange.line.partition(" ")[0]] += 1
            time.sleep(self.delay)
            for piece in _request(line, stream):
                with self._state:
                    self.bytes_up += len(piece)
                server.sendall(piece)

    def _pass_replies(
        self, server: socket.socket, client: socket.socket, exchange: _Exchange
    ) -> None:
        with suppress(OSError):
            while piece := server.recv(_PIECE):
                if not exchange.replied and piece.startswith(b"HTTP/1.1 100 "):
                    interim, end, piece = piece.partition(b"\r\n\r\n")
                    client.sendall(interim + end)
                fault = self._fault
                if fault and fault.only in exchange.line:
                    room = max(fault.after - exchange.replied, 0)
                    if len(piece) > room:
                        self._reply(client, piece[:room], exchange)
                        if not fault.stalls:
                            break
                        with self._state:
                            while self._fault is fault:
                                self._state.wait()
                        piece = piece[room:]
                self._reply(client, piece, exchange)
        _hang_up(client, server)

    def _reply(self, client: socket.socket, piece: bytes, exchange: _Exchange) -> None:
        with self._state:
            self.bytes_down += len(piece)
        exchange.replied += len(piece)
        client.sendall(piece)


def _request(first_line: bytes, stream: BufferedReader) -> Iterator[bytes]:
    """The bytes of one request, as they arrive."""
    head = _lines_until_blank(stream)
    yield first_line + head
    headers = parse_headers(BytesIO(head))
    if headers.get("Transfer-Encoding") != "chunked":
        yield from _pieces(stream, int(headers.get("Content-Length", 0)))
        return
    while size := int((line := stream.readline()).partition(b";")[0], 16):
        yield line
        yield from _pieces(stream, size + len(b"\r\n"))
    yield line + _lines_until_blank(stream)


def _lines_until_blank(stream: BufferedReader) -> bytes:
    lines = b""
    while (line := stream.readline()).strip():
        lines += line
    return lines + line


def _pieces(stream: BufferedReader, size: int) -> Iterator[bytes]:
    while size and (piece := stream.read1(min(size, _PIECE))):
        size -= len(piece)
        yield piece


def _hang_up(*ends: socket.socket) -> None:
    for end in ends:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
