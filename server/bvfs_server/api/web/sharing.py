"""Making and revoking links and grants."""

import time
from typing import Annotated
from uuid import UUID

from fastapi import Form, Response

from bvfs.model.expiry import parse_lifetime
from bvfs.model.units import LARGEST
from bvfs.namespace.paths import quoted_name
from bvfs_server.api.context import origin_of
from bvfs_server.api.rest.shares import url_of
from bvfs_server.api.web.local_times import zone_named
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheRef, TheVisit
from bvfs_server.services.accounts.callers import Permission
from bvfs_server.services.files import browsing
from bvfs_server.services.people import inviting
from bvfs_server.services.sharing import shares

router = page_router()


@router.get("/shares/{path:path}")
def list_shares(visit: TheVisit, ref: TheRef) -> Response:
    server, caller = visit.server, visit.caller
    found = shares.every(server.pool, caller, ref if ref.path else None, above=True)
    node = browsing.resolve(server, caller, ref).node if ref.path else None
    return visit.page_about(
        ref.path, "shares.html", shares=found, node=node, year=time.gmtime().tm_year
    )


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
    zone: Annotated[str, Form()] = "",
) -> Response:
    server, caller, here = visit.server, visit.caller, visit.address("shares", ref.path)
    lifetime = parse_lifetime(expires, zone_named(zone), time.time_ns()) if expires else None
    terms = shares.ShareTerms(user, permission, lifetime, password, max_downloads, name)
    if user is None:
        _, secret = shares.add(server, caller, ref, terms)
        text = f"Copy this link to {quoted_name(ref.path)} now. You cannot look it up later."
        return visit.done(here, text, secret=url_of(visit.request, secret))
    share, invitation = inviting.share_with(server, caller, ref, terms)
    text = f"Shared {quoted_name(ref.path)} with {share.user}."
    if invitation is None:
        return visit.done(here, text)
    text += " They have no account yet, so send them this invitation. It works once, for 7 days."
    return visit.done(here, text, secret=invitation.url(origin_of(visit.request)))


@router.post("/revoke/{path:path}", dependencies=PROVED)
def revoke_share(visit: TheVisit, ref: TheRef, share: Annotated[UUID, Form()]) -> Response:
    listed = (each for each in shares.every(visit.server.pool, visit.caller) if each.id == share)
    ended, text = next(listed, None), "That share has ended already."
    shares.revoke(visit.server, visit.caller, share)
    if ended:
        place = ended.path or ended.last_name
        what = quoted_name(place) if place else "an item"
        whom = ended.user or "whoever has that link"
        text = f"Stopped sharing {what} with {whom}."
    return visit.done(visit.address("shares", ref.path), text)
