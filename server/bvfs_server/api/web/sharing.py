"""Making and revoking links and grants."""

from typing import Annotated
from uuid import UUID

from fastapi import Form, Response

from bvfs.model.units import LARGEST, parse_age
from bvfs_server.api.rest.shares import url_of
from bvfs_server.api.web.notices import quoted
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheRef, TheVisit
from bvfs_server.services.accounts.callers import Permission
from bvfs_server.services.files import browsing
from bvfs_server.services.sharing import shares

router = page_router()


@router.get("/shares/{path:path}")
def list_shares(visit: TheVisit, ref: TheRef) -> Response:
    server, caller = visit.server, visit.caller
    found = shares.every(server.pool, caller, ref if ref.path else None, above=True)
    node = browsing.resolve(server, caller, ref).node if ref.path else None
    return visit.page_about(ref.path, "shares.html", shares=found, node=node)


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
) -> Response:
    lifetime = parse_age(expires) if expires else None
    terms = shares.ShareTerms(user, permission, lifetime, password, max_downloads, name)
    _, secret = shares.add(visit.server, visit.caller, ref, terms)
    here = visit.address("shares", ref.path)
    if secret:
        text = "Copy this link now. It is not shown again."
        return visit.done(here, text, secret=url_of(visit.request, secret))
    return visit.done(here, f"Shared {quoted(ref.path)} with {user}.")


@router.post("/revoke/{path:path}", dependencies=PROVED)
def revoke_share(visit: TheVisit, ref: TheRef, share: Annotated[UUID, Form()]) -> Response:
    shares.revoke(visit.server, visit.caller, share)
    return visit.done(visit.address("shares", ref.path), "The share is revoked.")
