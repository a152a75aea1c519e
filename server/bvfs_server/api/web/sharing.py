"""Listing, making and revoking shares."""

import secrets
from typing import Annotated
from uuid import UUID

from fastapi import Form, Response

from bvfs.model.units import LARGEST, parse_age
from bvfs_server.api.rest.shares import url_of
from bvfs_server.api.web.browsing import page_about
from bvfs_server.api.web.visits import (
    COOKIE,
    PROVED,
    PageVisit,
    TheRef,
    TheVisit,
    go_to,
    page_router,
)
from bvfs_server.services.accounts.callers import Permission
from bvfs_server.services.files import browsing
from bvfs_server.services.sharing import shares
from bvfs_server.services.sharing.access import Ref

router = page_router()


@router.get("/shares/{path:path}")
def list_shares(visit: TheVisit, ref: TheRef) -> Response:
    return _page(visit, ref)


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
        return _page(visit, ref, url_of(visit.request, secret))
    return go_to("shares", ref.path, done="shared")


@router.post("/revoke/{path:path}", dependencies=PROVED)
def revoke_share(visit: TheVisit, ref: TheRef, share: Annotated[UUID, Form()]) -> Response:
    shares.revoke(visit.server, visit.caller, share)
    return go_to("shares", ref.path, done="revoked")


def _page(visit: PageVisit, ref: Ref, link: str | None = None) -> Response:
    server, caller = visit.server, visit.caller
    found = shares.every(server.pool, caller, ref if ref.path else None, above=True)
    node = browsing.resolve(server, caller, ref).node if ref.path else None
    values = {"node": node, "link": link, "nonce": secrets.token_hex(16)}
    return page_about(visit, ref.path, "shares.html", shares=found, **values)
