"""The tree and its past: folders, files, versions, the trash, search, usage and shares."""

import secrets
from typing import Annotated
from uuid import UUID

from fastapi import Form, Response

from bvfs.model.units import LARGEST, parse_age
from bvfs.namespace import paths
from bvfs.protocol.space_names import prefix_of
from bvfs_server.api import downloads
from bvfs_server.api.rest.shares import url_of
from bvfs_server.api.web.visits import (
    COOKIE,
    PROVED,
    PageVisit,
    TheRef,
    TheVisit,
    go_to,
    page_router,
)
from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Permission, Role
from bvfs_server.services.events import meter
from bvfs_server.services.files import browsing, edits, history, previews
from bvfs_server.services.pages import PAGE_ITEMS
from bvfs_server.services.search import search
from bvfs_server.services.sharing import shares, spaces
from bvfs_server.services.sharing.access import Ref

_USAGE_ROWS = 100

router = page_router()


@router.get("/")
def home() -> Response:
    return go_to("files")


@router.get("/files/{path:path}")
def browse(visit: TheVisit, ref: TheRef, cursor: str = "") -> Response:
    server, caller = visit.server, visit.caller
    if not ref.path and not browsing.rights(server, caller, ref):
        return _shared_with(visit)
    item = browsing.resolve(server, caller, ref)
    if not item.node.is_folder:
        opening = previews.opening(server, caller, ref) if item.node.is_file else None
        return page_about(visit, item.path, "file.html", node=item.node, opening=opening)
    found, following = browsing.children(server, caller, ref, cursor, PAGE_ITEMS)
    found.sort(key=lambda each: (not each.node.is_folder, each.path.lower()))
    return page_about(visit, item.path, "folder.html", node=item.node, items=found, next=following)


def page_about(visit: PageVisit, path: bytes, template: str, /, **values: object) -> Response:
    """A page whose heading has the path, the folders above it, and what the user may do there."""
    server, caller, above = visit.server, visit.caller, list[bytes]()
    folder = paths.split(path)[0]
    while paths.parts(folder) and browsing.rights(server, caller, Ref(path=folder)):
        above.insert(0, folder)
        folder = paths.split(folder)[0]
    may = {right.name.lower() for right in browsing.rights(server, caller, Ref(path=path))}
    return visit.page(template, path=path, above=above, may=may, **values)


def _shared_with(visit: PageVisit) -> Response:
    every = shares.every(visit.server.pool, visit.caller)
    held = [share for share in every if share.user == visit.caller.email and share.path]
    return visit.page("shared.html", shares=held)


@router.get("/download/{path:path}")
def download(visit: TheVisit, ref: TheRef, version: int | None = None) -> Response:
    request, server, caller = visit.request, visit.server, visit.caller
    if version is None and (item := browsing.resolve(server, caller, ref)).node.is_folder:
        return downloads.send_zip(request, server, caller, ref, item.path)
    return downloads.send(request, server, history.download(server, caller, ref, version))


@router.post("/new-folder/{path:path}", dependencies=PROVED)
def make_folder(visit: TheVisit, ref: TheRef, name: Annotated[str, Form()] = "") -> Response:
    paths.check_name(name.encode())
    inside = Ref(path=paths.join(ref.path, name.encode()))
    return go_to("files", edits.make_folder(visit.server, visit.caller, inside).path)


@router.post("/delete/{path:path}", dependencies=PROVED)
def delete(visit: TheVisit, ref: TheRef) -> Response:
    edits.trash(visit.server, visit.caller, ref)
    return go_to("files", paths.split(ref.path)[0], done="deleted")


@router.get("/search")
def search_files(visit: TheVisit, q: str = "", semantic: bool = False) -> Response:
    hits = search.search(visit.server, visit.caller, q, limit=search.HITS, semantic=semantic)
    return visit.page(
        "search.html",
        query=q,
        hits=hits,
        is_full=len(hits) == search.HITS,
        semantic=semantic,
        has_model=bool(visit.server.settings.model),
    )


@router.get("/spaces")
def own_spaces(visit: TheVisit) -> Response:
    found = spaces.every(visit.server.pool, visit.caller)
    return visit.page("spaces.html", spaces=found, home_of=prefix_of)


@router.get("/usage")
def usage(visit: TheVisit) -> Response:
    """How much of its quota the tenant uses, and who has changed how much."""
    visit.caller.require(Role.MEMBER)
    pool, tenant = visit.server.pool, visit.caller.tenant
    latest = meter.days(pool, tenant)[::-1][:_USAGE_ROWS]
    return visit.page("usage.html", head=tenants.usage(pool, tenant), days=latest)


@router.get("/versions/{path:path}")
def versions(visit: TheVisit, ref: TheRef, cursor: str = "") -> Response:
    found, following = history.versions(visit.server, visit.caller, ref, cursor)
    return page_about(visit, ref.path, "versions.html", versions=found, next=following)


@router.get("/diff/{path:path}")
def diff(visit: TheVisit, ref: TheRef, old: int, new: int) -> Response:
    found = previews.diff(visit.server, visit.caller, ref, old, new)
    return page_about(visit, ref.path, "diff.html", diff=found, old=old, new=new)


@router.get("/trash/{path:path}")
def trash(visit: TheVisit, ref: TheRef, cursor: str = "") -> Response:
    found, following, left_out = history.list_trash(visit.server, visit.caller, ref, cursor)
    values = {"left_out": left_out, "is_more": left_out == history.MOST_LEFT_OUT}
    return page_about(visit, ref.path, "trash.html", items=found, next=following, **values)


@router.post("/restore/{path:path}", dependencies=PROVED)
def restore(
    visit: TheVisit, ref: TheRef, version: Annotated[int | None, Form()] = None
) -> Response:
    item = history.restore(visit.server, visit.caller, ref, version)
    return go_to("files", item.path, done="restored")


@router.get("/shares/{path:path}")
def list_shares(visit: TheVisit, ref: TheRef) -> Response:
    return _shares_page(visit, ref)


@router.post("/shares/{path:path}", dependencies=PROVED)
def add_share(
    visit: TheVisit,
    ref: TheRef,
    user: Annotated[str | None, Form()] = None,
    permission: Annotated[Permission, Form()] = Permission.VIEW,
    expires: Annotated[str, Form(max_length=64)] = "",
    password: Annotated[str | None, Form()] = None,
    max_downloads: Annotated[int | None, Form(le=LARGEST)] = None,
    name: Annotated[str, Form()] = "",
    nonce: Annotated[str, Form()] = "",
) -> Response:
    lifetime = parse_age(expires) if expires else None
    terms = shares.ShareTerms(user, permission, lifetime, password, max_downloads, name)
    # The same form, sent again by a reload or a double click, leads to the same link.
    sent = repr(("link", visit.request.cookies[COOKIE], nonce, ref, terms)).encode()
    seed = visit.server.sign(sent) if nonce else None
    _, secret = shares.add(visit.server, visit.caller, ref, terms, seed)
    if secret:  # It must not travel in an address, and cannot be had again.
        return _shares_page(visit, ref, url_of(visit.request, secret))
    return go_to("shares", ref.path, done="shared")


@router.post("/revoke/{path:path}", dependencies=PROVED)
def revoke_share(visit: TheVisit, ref: TheRef, share: Annotated[UUID, Form()]) -> Response:
    shares.revoke(visit.server, visit.caller, share)
    return go_to("shares", ref.path, done="revoked")


def _shares_page(visit: PageVisit, ref: Ref, link: str | None = None) -> Response:
    server, caller = visit.server, visit.caller
    found = shares.every(server.pool, caller, ref if ref.path else None, above=True)
    node = browsing.resolve(server, caller, ref).node if ref.path else None
    values = {"node": node, "link": link, "nonce": secrets.token_hex(16)}
    return page_about(visit, ref.path, "shares.html", shares=found, **values)
