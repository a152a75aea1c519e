"""What a link opens: a page for a browser, and the bytes for any other program."""

import hmac
import re
from base64 import b64decode
from contextlib import suppress
from typing import Annotated
from urllib.parse import quote, unquote_to_bytes

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import RedirectResponse

from bvfs.model.errors import BvfsError
from bvfs.namespace import paths
from bvfs_server.api import downloads, failures, previews
from bvfs_server.api.context import TheServer, address_of, is_secure, root_of
from bvfs_server.api.paging import ThePaging
from bvfs_server.api.rendering import is_browser, page
from bvfs_server.services.files import browsing, links, listings
from bvfs_server.services.files.links import Locked, ShareLink, UsedUp
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

_COOKIE = "bvfs_link"
# Chat apps fetch a link as soon as it is pasted. Many accept anything, as curl does.
_PREVIEWER = re.compile(
    r"(?<!cu)bot\b"  # Cubot makes phones.
    r"|preview|externalhit|whatsapp|slack|viber|mastodon|iframely|embedly",
    re.IGNORECASE,
)

router = APIRouter(prefix=links.PATH, include_in_schema=False)


@router.api_route("/{secret}", methods=["GET", "HEAD"])
@router.api_route("/{secret}/{path:path}", methods=["GET", "HEAD"])
def open_link(
    request: Request, server: TheServer, secret: str, paging: ThePaging, part: str = ""
) -> Response:
    is_previewer = _is_previewer(request)
    wants_page = is_previewer or (is_browser(request) and "download" not in request.query_params)
    link = links.find(server, secret, resuming="range" in request.headers and not wants_page)
    try:
        _require_password(request, server, link)
    except Locked as error:
        return _locked(request, error, is_wrong=False)
    if link.downloads_left == 0:
        return _resumed(request, server, link)
    ref, item = links.resolve(server, link, _path_in(request))
    if part and item.node.is_file and not is_previewer:
        address = None if part == "thumbnail" else address_of(request)
        return previews.send(request, server, links.open_preview(server, link, ref, address), part)
    if wants_page or part:
        return _page(request, server, link, secret, ref, item, paging)
    return _download(request, server, link, ref, item)


@router.post("/{secret}")
@router.post("/{secret}/{path:path}")
def unlock_link(
    request: Request, server: TheServer, secret: str, password: Annotated[str, Form()] = ""
) -> Response:
    link = links.find(server, secret)
    try:
        links.unlock(server, link, password, address_of(request))
    except Locked as error:
        return _locked(request, error, is_wrong=True)
    if not is_browser(request):
        return _download(request, server, link, *links.resolve(server, link, _path_in(request)))
    response = RedirectResponse(_url(request, secret, _path_in(request)), 303)
    proof, secure = links.proof_of_password(server, link), is_secure(request, server)
    response.set_cookie(
        _COOKIE, proof, path=_url(request, secret, b""), secure=secure, httponly=True
    )
    return response


def _is_previewer(request: Request) -> bool:
    return bool(_PREVIEWER.search(request.headers.get("user-agent", "")))


def _require_password(request: Request, server: Server, link: ShareLink) -> None:
    proof = request.cookies.get(_COOKIE, "").encode()
    if not link.password_hash or hmac.compare_digest(
        proof, links.proof_of_password(server, link).encode()
    ):
        return
    scheme, _, encoded = request.headers.get("authorization", "").partition(" ")
    password = None
    with suppress(ValueError):
        password = b64decode(encoded).decode().partition(":")[2]
    if scheme.lower() != "basic" or password is None:
        raise Locked
    links.unlock(server, link, password, address_of(request))


def _locked(request: Request, error: Locked, *, is_wrong: bool) -> Response:
    if is_browser(request):
        return page(request, "link_password.html", 403, is_wrong=is_wrong)
    response = failures.answer(request, error)
    response.headers["WWW-Authenticate"] = 'Basic realm="bvfs link", charset="UTF-8"'
    return response


def _path_in(request: Request) -> bytes:
    """From the raw address, since a name need not be UTF-8."""
    return b"/".join(unquote_to_bytes(request.scope["raw_path"]).split(b"/")[3:]).strip(b"/")


def _url(request: Request, secret: str, path: bytes) -> str:
    return f"{root_of(request)}{links.PATH}/{secret}/{quote(path)}".rstrip("/")


def _resumed(request: Request, server: Server, link: ShareLink) -> Response:
    """A link that is used up gives the rest of a download, and tells nothing else."""
    try:
        response = _download(request, server, link, *links.resolve(server, link, _path_in(request)))
    except BvfsError as error:
        if failures.status_of(error) >= 500:
            raise
        raise UsedUp from None
    if request.method == "HEAD" or response.status_code != 206:
        raise UsedUp
    return response


def _download(
    request: Request, server: Server, link: ShareLink, ref: Ref, item: browsing.TreeItem
) -> Response:
    answer = links.Answer(server, link, item.path, address_of(request))
    if not item.node.is_folder:
        found = browsing.download(server, link.caller, ref)
        found = found._replace(path=paths.split(found.path)[1])
        return downloads.send(request, server, found, answer.metered)
    response = downloads.send_zip(request, server, link.caller, ref, item.path)
    if request.method != "HEAD":
        answer.count()
    return response


def _page(
    request: Request,
    server: Server,
    link: ShareLink,
    secret: str,
    ref: Ref,
    item: browsing.TreeItem,
    paging: listings.Paging,
) -> Response:
    inside = paths.parts(ref.path)
    names = [b"Shared files", *paths.parts(item.path)][-len(inside) - 1 :]
    above = [
        (name, _url(request, secret, b"/".join(inside[:at]))) for at, name in enumerate(names[:-1])
    ]
    has_previews = link.has_previews and not _is_previewer(request)
    found = preview = None

    def url_of(path: bytes) -> str:
        """Of a path from the top of the link. A link to one file has only that."""
        is_the_file = item.node.is_file and not inside and path[1:] == names[-1]
        return _url(request, secret, b"" if is_the_file else path[1:])

    if item.node.is_folder:
        found = _listing(server, link, ref, paging)
    elif has_previews:
        file = links.open_preview(server, link, ref, address_of(request))
        preview = previews.of(server, file, url_of, url_of)
    values = {"name": names[-1], "above": above, "found": found, "preview": preview}
    shown = {"link": link, "node": item.node, "has_previews": has_previews, "url_of": url_of}
    return page(request, "link.html", **values, **shown)


def _listing(
    server: Server, link: ShareLink, ref: Ref, paging: listings.Paging
) -> listings.FolderListing:
    """With paths from the top of the link. Who wrote a file is not shared, even as an order."""
    paging = paging._replace(sort="name") if paging.column == "author" else paging
    found = listings.of_folder(server, link.caller, ref, paging)
    items = [
        listings.ListedItem(paths.join(b"/" + ref.path, paths.split(path)[1]), node, "")
        for path, node, _ in found.items
        if node.is_file or node.is_folder
    ]
    return listings.arranged(items, paging) if found.pages == 1 else found._replace(items=items)
