"""A file's bytes over HTTP, with ranges and conditions."""

import re
from collections.abc import Callable, Collection, Iterator
from itertools import chain
from urllib.parse import quote

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse

from bvfs.namespace import file_types, paths
from bvfs.namespace.history.moments import Moment
from bvfs_server.api.context import TheCaller, TheRef, TheServer, ref_of
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import archives, browsing, history
from bvfs_server.services.files.edits import Expect, Unexpected
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

BINARY = {"content": {"*/*": {"schema": {"type": "string", "format": "binary"}}}}
_RANGE = re.compile(r"bytes=(\d{0,20})-(\d{0,20})", re.ASCII | re.IGNORECASE)
# A user's file must never run as a page of this server.
_INERT = {
    "Content-Security-Policy": "sandbox; default-src 'none'",
    "X-Content-Type-Options": "nosniff",
}

Meter = Callable[[browsing.Download, range, Iterator[bytes]], Iterator[bytes]]

router = APIRouter(
    prefix="/v1",
    tags=["files"],
    default_response_class=Response,
    responses={200: BINARY, 206: BINARY, 304: {}},
)


@router.get("/nodes/{nodeId}/content")
@router.head("/nodes/{nodeId}/content")
def download(
    request: Request, server: TheServer, caller: TheCaller, ref: TheRef, version: int | None = None
) -> Response:
    """Honours Range, If-Range, If-Match and If-None-Match."""
    return send(request, server, history.download(server, caller, ref, version))


@router.get("/content/{path:path}")
@router.head("/content/{path:path}")
def download_by_path(
    request: Request,
    server: TheServer,
    caller: TheCaller,
    path: str,
    version: int | None = None,
) -> Response:
    return download(request, server, caller, ref_of("root", path), version)


def send(
    request: Request, server: Server, found: browsing.Download, meter: Meter | None = None
) -> Response:
    """The answer to a GET or a HEAD. It blocks. The bytes pass through `meter`."""
    asked, size = request.headers, found.content.size
    expect = Expect(asked.get("if-match", ""), asked.get("if-none-match", ""))
    headers = {"ETag": found.etag, "Accept-Ranges": "bytes", "Cache-Control": "private, no-cache"}
    if not expect.matches(found.etag):
        raise Unexpected(found.path)
    if expect.is_known(found.etag):
        return Response(status_code=304, headers=headers)
    is_same = asked.get("if-range", found.etag) == found.etag
    span = wanted_span(asked.get("range", ""), size) if is_same else None
    if refusal := note_span(headers, span, size):
        return refusal
    headers |= _attachment(paths.split(found.path)[1])
    headers["Content-Type"] = file_types.mime_type(found.path)
    pieces = iter(()) if request.method == "HEAD" else browsing.read(server, found, span)
    if meter and request.method != "HEAD":
        pieces = meter(found, span or range(size), pieces)
    first = next(pieces, b"")  # Now, while a failure can still be the answer.
    return StreamingResponse(chain([first], pieces), 206 if span else 200, headers)


def send_zip(
    request: Request,
    server: Server,
    caller: Caller,
    ref: Ref,
    path: bytes,
    names: Collection[bytes] = (),
    at: Moment | None = None,
) -> Response:
    """The folder at `ref`, whose path is `path`, or these names in it. It blocks."""
    is_head = request.method == "HEAD"
    pieces = iter(()) if is_head else archives.zipped(server, caller, ref, names, at)
    headers = _attachment((paths.split(path)[1] or b"files") + b".zip")
    headers["Cache-Control"] = "no-store"
    return StreamingResponse(pieces, 200, headers, "application/zip")


def _attachment(name: bytes) -> dict[str, str]:
    quoted = quote(name.decode(errors="replace"), safe="")
    return {**_INERT, "Content-Disposition": f"attachment; filename*=UTF-8''{quoted}"}


def wanted_span(header: str, size: int) -> range | None:
    """Empty if it lies past the end. None unless it is one sound range: then all is sent."""
    first, last = found.groups() if (found := _RANGE.fullmatch(header)) else ("", "")
    if not first:
        return range(max(size - int(last), 0), size) if last else None
    if last and int(last) < int(first):
        return None
    return range(int(first), min(int(last or size) + 1, size))


def note_span(headers: dict[str, str], span: range | None, size: int) -> Response | None:
    """Add the headers that tell what is sent. Returns the answer to a span past the end."""
    if span is not None:
        sent = f"{span[0]}-{span[-1]}" if span else "*"
        headers["Content-Range"] = f"bytes {sent}/{size}"
        if not span:
            return Response(status_code=416, headers=headers)
    headers["Content-Length"] = str(span.stop - span.start if span else size)
    return None
