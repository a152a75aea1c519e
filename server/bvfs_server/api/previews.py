"""A file's preview in a page, and the parts that such a page loads: pictures, sound and film."""

import asyncio
import posixpath
import re
from base64 import b64decode
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass
from html import unescape
from urllib.parse import unquote_to_bytes, urlsplit
from uuid import UUID
from weakref import WeakValueDictionary

from fastapi import Request, Response
from markupsafe import Markup
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from bvfs.model.limits import MIB
from bvfs.namespace import paths
from bvfs_server.api import downloads
from bvfs_server.errors import NotFound
from bvfs_server.services.files import previews, renditions
from bvfs_server.services.files.browsing import Download
from bvfs_server.services.files.edits import Expect
from bvfs_server.services.files.kinds import PLAYED_TYPES, FileKind, ending_of, kind_of
from bvfs_server.services.files.previews import Preview
from bvfs_server.services.files.renditions import Job, NoPreview, NoPreviewNow
from bvfs_server.services.server import Server

Addressing = Callable[[bytes], str]

_PAGE = re.compile(r"page-([1-9]\d{0,5})", re.ASCII)
# In the HTML of Markdown, a `<` is always a tag's, and a `"` inside a tag is always a value's.
_REFERENCE = re.compile(r'<a href="([^"]*)"|<img src="([^"]*)" alt="([^"]*)"[^>]*>')
_REFERENCE_BYTES = 2 * MIB  # Three letters of a file can stand for an address of thousands.
_ELSEWHERE = Markup('<span class="badge" title="A picture elsewhere, not loaded: {}">{}</span>')
_SCHEMES = ("http", "https", "mailto", "tel")
_CLEAR_PIXEL = b64decode("UklGRhoAAABXRUJQVlA4TA0AAAAvAAAAEAcQERGIiP4HAA==")
# Opened by itself, an SVG is a download. Were it shown, it could run and load nothing.
_INERT = {
    "Content-Security-Policy": (
        "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; font-src data:"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "private, no-cache",
}

_turns = asyncio.Semaphore(renditions.CHILDREN - 1)
_turns_of = WeakValueDictionary[UUID, asyncio.Semaphore]()


@dataclass(frozen=True)
class ShownPreview:
    """What `preview.html` draws."""

    of: Preview
    path: bytes
    parts_at: Addressing
    page_at: Addressing

    def part(self, name: str) -> str:
        return _part(self.parts_at(self.path), name)

    @property
    def document(self) -> Markup:
        """Markdown, whose pictures come from nowhere but this space."""
        room = _REFERENCE_BYTES

        def while_there_is_room(found: re.Match[str]) -> str:
            nonlocal room
            if room <= 0:
                return "<a" if found[1] is not None else found[3]
            room -= len(resolved := self._resolved(found))
            return resolved

        return Markup(_REFERENCE.sub(while_there_is_room, self.of.html))

    def _resolved(self, found: re.Match[str]) -> str:
        is_link = found[1] is not None
        written, alt = unescape(found[1] if is_link else found[2]), unescape(found[3] or "")
        try:
            url = urlsplit(written)
        except ValueError:
            url = urlsplit("unknown:")
        if url.scheme or url.netloc:
            if not is_link:
                return _ELSEWHERE.format(written[:200], alt or "Picture")
            is_known = not url.scheme or url.scheme in _SCHEMES
            return Markup('<a href="{}" rel="noreferrer"').format(written) if is_known else "<a"
        whole = posixpath.join(b"/", paths.split(self.path)[0], unquote_to_bytes(url.path))
        path = paths.join(b"/", posixpath.normpath(whole).lstrip(b"/"))
        if not is_link:
            tag = Markup('<img src="{}" alt="{}" loading="lazy">')
            return tag.format(_part(self.parts_at(path), "picture"), alt)
        anchor = f"#md-{url.fragment.lower()}" if url.fragment else ""
        return Markup('<a href="{}{}"').format(self.page_at(path) if url.path else "", anchor)


def of(server: Server, found: Download, parts_at: Addressing, page_at: Addressing) -> ShownPreview:
    """Given a path, `page_at` tells where its page is, and `parts_at` where `send` answers."""
    return ShownPreview(previews.of(server, found), found.path, parts_at, page_at)


def _part(address: str, name: str) -> str:
    return f"{address}{'&' if '?' in address else '?'}part={name}"


def send(request: Request, server: Server, found: Download, part: str) -> Response:
    """It gives a file's contents away, and counts no download."""
    kind, played = kind_of(found.path), PLAYED_TYPES.get(ending_of(found.path))
    job: Job
    if part == "media" and played:
        return _as_it_is(request, server, found, played)
    if part == "picture" and kind is FileKind.DRAWING:
        return _as_it_is(request, server, found, "image/svg+xml")
    if part == "thumbnail" and kind is FileKind.PDF:
        job = ("pdf-thumbnail",)
    elif part in ("picture", "thumbnail"):
        job = (part,)
    elif part == "text":
        job = ("pdf-text",)
    elif page := _PAGE.fullmatch(part):
        job = ("pdf-page", int(page[1]))
    else:
        raise NotFound("such preview")
    return _Rendition(server, found, job)


def _as_it_is(request: Request, server: Server, found: Download, media_type: str) -> Response:
    response = downloads.send(request, server, found)
    response.headers.update({**_INERT, "Content-Type": media_type})
    return response


@asynccontextmanager
async def _turn(space: UUID) -> AsyncIterator[None]:
    """Parts wait here, with no thread. They leave a child for pages, and one for other spaces."""
    own = _turns_of.setdefault(space, asyncio.Semaphore(renditions.CHILDREN - 2))
    async with own, _turns:
        yield


class _Rendition(Response):
    """It is made as it is sent, when the route has given its thread back."""

    def __init__(self, server: Server, found: Download, job: Job) -> None:
        super().__init__()
        self._server, self._found, self._job = server, found, job

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, etag = Request(scope, receive), self._found.etag
        response = Response(status_code=304, headers={**_INERT, "ETag": etag})
        if not Expect(if_none_match=request.headers.get("if-none-match", "")).is_known(etag):
            is_made = renditions.is_made(self._found, self._job)
            async with nullcontext() if is_made else _turn(self._found.tenant):
                if not await request.is_disconnected():  # The reader may have gone on.
                    response = await run_in_threadpool(self._made, request)
        await response(scope, receive, send)

    def _made(self, request: Request) -> Response:
        name, headers = str(self._job[0]), {**_INERT, "ETag": self._found.etag}
        try:
            data = renditions.made(self._server, self._found, self._job)
        except NoPreview as error:
            if isinstance(error, NoPreviewNow) or not name.endswith("thumbnail"):
                raise
            data = _CLEAR_PIXEL  # The row's icon shows through it.
        if name == "picture":
            *_, media_type, data = data
            if not data:
                return _as_it_is(request, self._server, self._found, media_type)
        media_type = "text/plain" if name == "pdf-text" else "image/webp"
        return Response(data, headers=headers, media_type=media_type)
