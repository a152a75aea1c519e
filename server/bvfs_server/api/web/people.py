"""An organisation's people: inviting them, their roles, resetting a password, and removal."""

from typing import Annotated

from fastapi import Form, Response

from bvfs_server.api import wording
from bvfs_server.api.context import origin_of
from bvfs_server.api.web.account import devices_of
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.signing_in import Text
from bvfs_server.api.web.visits import TheVisit
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.people import directory, inviting, own_tokens

router = page_router()


@router.get("/people")
def people(visit: TheVisit) -> Response:
    own, found = directory.every(visit.server.pool, visit.caller)
    roles = [role for role in Role if own.role.invites(role) and not own.first_space_only]
    return visit.page("people.html", own=own, people=found, roles=roles)


@router.get("/person")
def person(visit: TheVisit, email: str) -> Response:
    pool, caller = visit.server.pool, visit.caller
    found = directory.one(pool, caller, email)
    return visit.page(
        "person.html",
        **found._asdict() | {"no_reset": found.no_reset and wording.sentence(found.no_reset)},
        tokens=own_tokens.every(pool, caller, email),
        devices=devices_of(visit, found.person.email),
    )


@router.post("/invite", dependencies=PROVED)
def invite(
    visit: TheVisit, email: Text = "", role: Annotated[Role | None, Form()] = None
) -> Response:
    link = inviting.invite(visit.server, visit.caller, email, role)
    told = f"Send this link to {link.email}. It works once, within 7 days."
    return visit.done(visit.address_of("people"), told, secret=link.url(origin_of(visit.request)))


@router.post("/revoke-invitation", dependencies=PROVED)
def revoke_invitation(visit: TheVisit, email: Text = "") -> Response:
    inviting.revoke(visit.server, visit.caller, email)
    return visit.done(visit.back or visit.address_of("people"), f"Revoked the link for {email}.")


@router.post("/reset-password", dependencies=PROVED)
def reset_password(visit: TheVisit, email: Text = "") -> Response:
    link = inviting.reset(visit.server, visit.caller, email)
    told = f"Send this link to {link.email}. It works once, within a day."
    address = visit.address_of("person", email=link.email)
    return visit.done(address, told, secret=link.url(origin_of(visit.request)))


@router.post("/role", dependencies=PROVED)
def set_role(visit: TheVisit, role: Annotated[Role, Form()], email: Text = "") -> Response:
    user = directory.set_role(visit.server, visit.caller, email, role)
    return visit.done(visit.address_of("people"), f"{user.email} has the role {role}.")


@router.post("/remove-person", dependencies=PROVED)
def remove(visit: TheVisit, email: Text = "") -> Response:
    directory.remove(visit.server, visit.caller, email)
    return visit.done(visit.address_of("people"), f"Removed {email}. Their files stay.")
