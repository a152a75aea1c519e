"""One's own password, tokens and devices."""

import shlex
from typing import Annotated
from uuid import UUID

from fastapi import Form, Response

from bvfs.model.text import quoted
from bvfs.model.units import parse_age
from bvfs_server.api.context import address_of, origin_of
from bvfs_server.api.web.invitation import typed_twice
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.signing_in import Text, enter
from bvfs_server.api.web.visits import PageVisit, TheVisit
from bvfs_server.services.accounts import devices
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.backup import backups
from bvfs_server.services.people import own_tokens, passwords

router = page_router()


def mount_command(origin: str, caller: Caller) -> str:
    """One line, or `login` could take the second for the token."""
    server = shlex.quote(origin)
    space = f" --space {caller.space}" if caller.first_space else ""
    return f"bvfs login {server} && bvfs mount ~/{caller.space} --server {server}{space}"


def devices_of(visit: PageVisit, email: str) -> list[tuple[UUID, devices.Listed]]:
    found = devices.every(visit.server.pool, visit.caller)
    return [
        (UUID(bytes=each.id), each) for each in found if each.user == email and not each.revoked
    ]


@router.get("/account")
def account(visit: TheVisit) -> Response:
    server, caller = visit.server, visit.caller
    return visit.page(
        "account.html",
        has_password=bool(passwords.stored_for(server, caller)),
        command=mount_command(origin_of(visit.request), caller),
        tokens=own_tokens.every(server.pool, caller),
        devices=devices_of(visit, caller.email),
    )


@router.post("/password", dependencies=PROVED)
def change_password(
    visit: TheVisit, old_password: Text = "", password: Text = "", password_again: Text = ""
) -> Response:
    new, address = typed_twice(password, password_again), address_of(visit.request)
    begun = passwords.change_signed_in(visit.server, visit.caller, old_password, new, address)
    told = "Your password is set. Your other browsers are signed out."
    return enter(visit.request, begun, visit.address_of("account"), told)


@router.post("/new-token", dependencies=PROVED)
def create_token(visit: TheVisit, name: Text = "", expires: Text = "") -> Response:
    lifetime = parse_age(expires) if expires else None
    made = own_tokens.create(visit.server.pool, visit.caller, name.strip(), lifetime)
    told = "Here is your new token. Copy it now, because you cannot look it up later."
    return visit.done(visit.address_of("account"), told, secret=made.secret)


@router.post("/revoke-token", dependencies=PROVED)
def revoke_token(visit: TheVisit, token: Annotated[UUID, Form()]) -> Response:
    name = own_tokens.revoke(visit.server, visit.caller, token)
    told = f"Revoked the token {quoted(name)}." if name else "Revoked the token."
    return visit.done(visit.back or visit.address_of("account"), told)


@router.post("/revoke-device", dependencies=PROVED)
def revoke_device(visit: TheVisit, device: Annotated[UUID, Form()]) -> Response:
    name = devices.revoke(visit.server.pool, visit.caller, device)
    backups.store_revocation(visit.server, visit.caller.tenant)
    told = f"{quoted(name)} can no longer sync. If it is lost, revoke its token too."
    return visit.done(visit.back or visit.address_of("account"), told)
