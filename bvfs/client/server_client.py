"""Calling a server, with the token that `bvfs login` keeps for it.

Every method blocks, and is safe in any thread.
"""

import errno
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx
from platformdirs import user_config_path

from bvfs.model.decoding import saved_value
from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError
from bvfs.model.ids import PackId
from bvfs.model.packing import to_bytes
from bvfs.model.text import is_printable, shown
from bvfs.protocol import wire
from bvfs.protocol.space_names import without_space
from bvfs.protocol.wire import Call, Reply, Request
from bvfs.stores.protocol import StoreError, StoreRefused, StoreUnavailable

_TIMEOUT = httpx.Timeout(wire.WAIT_SECONDS + 10, connect=5)
_PROBE = httpx.Timeout(15, connect=5)  # Reads of a silent server fail when this has passed.
_LONG_CALLS = {
    wire.COMMIT_PACK.path: httpx.Timeout(300, connect=5),
    wire.CONFIGURE.path: httpx.Timeout(300, connect=5),
    wire.COLLECT.path: httpx.Timeout(None, connect=5),
    wire.TIDY.path: httpx.Timeout(None, connect=5),
    wire.IMPORT.path: httpx.Timeout(None, connect=5),
}


class ServerUnavailable(StoreUnavailable):
    def __init__(self, url: str, why: str) -> None:
        cause = f"The server {url} is unavailable: {why.rstrip('.')}"
        StoreError.__init__(self, errno.EIO, cause, "Check that it can be reached, then try again")


class ServerRefused(StoreRefused):
    """It will refuse every call, until someone corrects the address or the token."""

    def __init__(self, url: str, why: str, next_step: str) -> None:
        StoreError.__init__(self, errno.EACCES, f"Cannot use the server {url}: {why}", next_step)


class CallerRefused(ServerRefused):
    """The address and the token are good, but the user may not do this."""

    def __init__(self, cause: str, next_step: str) -> None:
        StoreError.__init__(self, errno.EACCES, cause, next_step)


class UrlRefused(StoreRefused):
    """It says nothing of the pack. A new URL may work."""

    def __init__(self, url: str, answer: str) -> None:
        cause = f"The store of the server {url} answers {answer} to a signed URL"
        next_step = "Check the server's region, credentials and clock, or set BVFS_PRESIGN=off"
        StoreError.__init__(self, errno.EIO, cause, next_step)


class ServerClient:
    def __init__(self, url: str, token: str | None = None) -> None:
        """With no token it looks for one at each call, so `bvfs login` reaches a running mount."""
        self.url, self._token = url, token
        self.failed_uploads: list[PackId] = []
        self._http: httpx.Client | None = None

    @property
    def http(self) -> httpx.Client:
        if self._http is None:  # Loading the certificates takes longer than many commands do.
            limits = httpx.Limits(max_connections=None, keepalive_expiry=4)
            hooks = {"response": [_read_and_untie]}
            self._http = httpx.Client(timeout=_TIMEOUT, limits=limits, event_hooks=hooks)
        return self._http

    def close(self) -> None:
        if self._http:
            self._http.close()

    def call(self, call: Call[Request, Reply], request: Request) -> Reply:
        """Raises ServerUnavailable, ServerRefused, or the BvfsError that the server answers."""
        return self._post(call, to_bytes(request))

    def probe(self) -> None:
        """The smallest call, which no working server is slow to answer."""
        self._post(wire.NEGOTIATE, to_bytes(wire.Negotiate((), ())), _PROBE)

    def stream(self, call: Call[Request, Reply], parts: Iterable[Request]) -> Reply:
        return self._post(call, map(to_bytes, parts))

    def ask(self, method: str, path: str, /, body: object = None, **query: str | int) -> Any:
        """A request of the REST API, in JSON. It fails as `call` does."""
        headers = {**self._bearer(), "Accept": wire.MEDIA_TYPE}  # For a failure.
        content = None if body is None else json.dumps(body)
        with self._reaching():
            reply = self.http.request(
                method,
                self.url + path,
                params=query,
                content=content,
                headers={**headers, "Content-Type": "application/json"},
            )
        if not reply.is_success:
            raise self._failure(reply)
        try:
            return reply.json() if reply.content else None
        except ValueError as error:
            raise ServerUnavailable(self.url, "its answer is not JSON") from error

    def _bearer(self) -> dict[str, str]:
        try:
            return {"Authorization": f"Bearer {self._token or token_for(self.url)}"}
        except BvfsError as error:
            raise ServerRefused(self.url, error.cause, error.next_step) from None

    def _post(
        self,
        call: Call[Request, Reply],
        body: bytes | Iterable[bytes],
        timeout: httpx.Timeout = _TIMEOUT,
    ) -> Reply:
        headers = {**self._bearer(), "Content-Type": wire.MEDIA_TYPE}
        with self._reaching():
            reply = self.http.post(
                self.url + call.path,
                content=body,
                headers=headers,
                timeout=_LONG_CALLS.get(call.path, timeout),
            )
        if reply.status_code != httpx.codes.OK:
            raise self._failure(reply)
        try:
            return wire.read(call.reply, reply.content)
        except wire.Malformed as error:  # As from a network that wants a log-in first.
            why = "its answer cannot be read, so it may be no bvfs server, or of another release"
            raise ServerUnavailable(self.url, why) from error

    def _failure(self, reply: httpx.Response) -> BvfsError:
        try:
            code, cause, next_step = wire.read(wire.Failure, reply.content)
        except wire.Malformed:
            code, cause = errno.EKEYREJECTED, f"it answers {reply.status_code}"
            next_step = "Check that this is the address of a bvfs server"
        cause, next_step = (
            text if is_printable(text) else shown(text) for text in (cause, next_step)
        )
        if _may_pass(reply):
            return ServerUnavailable(self.url, cause)
        if code == errno.EACCES:
            return CallerRefused(cause, next_step)
        if code == errno.EKEYREJECTED:
            return ServerRefused(self.url, cause, next_step)
        return BvfsError(code, cause, next_step)

    def put(self, signed: wire.Signed, path: Path) -> None:
        with self._reaching(), open(path, "rb") as file:
            headers = httpx.Headers(signed.headers)
            headers["Content-Length"] = str(os.fstat(file.fileno()).st_size)
            pieces = iter(lambda: file.read(1 << 20), b"")
            reply = self.http.put(self._address(signed), content=pieces, headers=headers)
        if not reply.is_success:
            raise ServerUnavailable(self.url, f"its store answers {_answer(reply)} to an upload")

    def get(self, signed: wire.Signed, offset: int, length: int) -> bytes | None:
        """Fewer bytes if the object is shorter, and None if there is none. Raises UrlRefused."""
        headers = {**dict(signed.headers), "Range": f"bytes={offset}-{offset + length - 1}"}
        if is_own := signed.url.startswith("/"):  # A guest's right is checked each time.
            headers |= {**self._bearer(), "Accept": wire.MEDIA_TYPE}
        with self._reaching():
            reply = self.http.get(self._address(signed), headers=headers)
        if _may_pass(reply):
            raise ServerUnavailable(self.url, f"its store answers {reply.status_code}")
        if reply.status_code == httpx.codes.NOT_FOUND and (
            self._failure(reply).errno == errno.ENOENT if is_own else _code(reply) == "NoSuchKey"
        ):
            return None
        if reply.status_code == httpx.codes.REQUESTED_RANGE_NOT_SATISFIABLE:
            return b""
        if not reply.is_success:
            raise UrlRefused(self.url, _answer(reply))
        whole = reply.status_code != httpx.codes.PARTIAL_CONTENT
        if whole and not (is_own or "ETag" in reply.headers):  # As from a log-in page.
            raise ServerUnavailable(self.url, "the answer to a signed URL is not from a store")
        return reply.content[offset : offset + length] if whole else reply.content

    def _address(self, signed: wire.Signed) -> str:
        return self.url + signed.url if signed.url.startswith("/") else signed.url

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (httpx.RequestError, httpx.InvalidURL) as error:
            raise ServerUnavailable(self.url, str(error) or type(error).__name__) from error


def _may_pass(reply: httpx.Response) -> bool:
    return reply.is_server_error or reply.status_code in (408, 429)


def _code(reply: httpx.Response) -> str:
    """Of an S3 error. The rest of one may quote the signature."""
    found = re.search(rb"<Code>(\w{1,60})</Code>", reply.content)
    return found[1].decode() if found else ""


def _answer(reply: httpx.Response) -> str:
    return f"{reply.status_code} {_code(reply)}".rstrip()


def _read_and_untie(reply: httpx.Response) -> None:
    """httpx ties a reply and its stream in a cycle, and a daemon seldom collects those."""
    reply.read()
    reply.stream = httpx.ByteStream(b"")


def token_for(url: str) -> str:
    if token := os.environ.get("BVFS_TOKEN"):
        return checked_token(token, "The token in BVFS_TOKEN")
    path = _token_file(url)
    try:
        return checked_token(saved_value(path.read_bytes()), f"The token in {shown(str(path))}")
    except FileNotFoundError:
        cause = f"There is no token for {url}"
        next_step = f"Run `bvfs login {url}`, or set BVFS_TOKEN"
        raise BvfsError(errno.EKEYREJECTED, cause, next_step) from None


def checked_token(token: str, what: str = "The token") -> str:
    if not re.fullmatch("[!-~]+", token := token.strip()):
        cause = f"{what} is empty, or has characters that no token has"
        raise BvfsError(errno.EKEYREJECTED, cause, "Copy it again")
    return token


def remember_token(url: str, token: str) -> Path:
    path = _token_file(url)
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    write_atomically(path, token.encode())
    return path


def _token_file(url: str) -> Path:
    """One token serves all of a server's spaces."""
    return user_config_path("bvfs") / "tokens" / quote(without_space(url), safe="")
