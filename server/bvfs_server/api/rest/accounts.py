"""One's own password and tokens, the audit log and the devices, in REST."""

import time
from datetime import datetime
from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Path, Query, Request
from pydantic import BaseModel, ConfigDict, Field

from bvfs.model.units import parse_age
from bvfs_server.api.context import TheCaller, ThePage, TheServer, address_of
from bvfs_server.api.shapes import Shape, moment
from bvfs_server.services.accounts import audit, devices
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.backup import backups
from bvfs_server.services.people import own_tokens, passwords

router = APIRouter(prefix="/v1")


class Me(BaseModel):
    tenant: UUID
    user: str
    role: Role
    space: str


@router.get("/me", tags=["identity"])
async def me(caller: TheCaller) -> Me:
    return Me(tenant=caller.tenant, user=caller.email, role=caller.role, space=caller.space)


class NewPassword(Shape):
    old: str = Field("", description="Needed if there is one.")
    new: str


@router.put("/me/password", status_code=204, tags=["identity"])
def change_password(
    request: Request, server: TheServer, caller: TheCaller, asked: NewPassword
) -> None:
    """The user's sessions in browsers end. Their tokens stay."""
    passwords.change(server, caller, asked.old, asked.new, address_of(request))


class NewToken(Shape):
    model_config = ConfigDict(extra="forbid")

    name: str = Field("", description="What it is for.")
    expires: str | None = Field(None, max_length=64, examples=["90d"])


class IssuedToken(Shape):
    id: UUID
    token: str
    expires: datetime | None


class TokenShape(Shape):
    id: UUID
    user: str
    name: str
    created: datetime
    expires: datetime | None
    used: datetime | None = Field(description="When it was last used, to within ten minutes.")


@router.post("/tokens", status_code=201, tags=["identity"])
def create_token(server: TheServer, caller: TheCaller, asked: NewToken) -> IssuedToken:
    """It is shown only once, and expires no later than the token that asks."""
    lifetime = None if asked.expires is None else parse_age(asked.expires)
    token, secret, expires = own_tokens.create(server.pool, caller, asked.name, lifetime)
    return IssuedToken(id=token, token=secret, expires=moment(expires) if expires else None)


@router.get("/tokens", tags=["identity"])
def list_tokens(server: TheServer, caller: TheCaller, user: str | None = None) -> list[TokenShape]:
    """Those in force: the caller's, or those of a `user` whom the caller may remove."""
    return [
        TokenShape(
            id=each.id,
            user=each.email,
            name=each.name,
            created=moment(each.created),
            expires=moment(each.expires) if each.expires else None,
            used=moment(each.used) if each.used else None,
        )
        for each in own_tokens.every(server.pool, caller, user)
    ]


@router.delete("/tokens/{tokenId}", status_code=204, tags=["identity"])
def revoke_token(
    server: TheServer, caller: TheCaller, token: Annotated[UUID, Path(alias="tokenId")]
) -> None:
    own_tokens.revoke(server, caller, token)


class AuditEntry(BaseModel):
    time: datetime
    actor: str
    action: str
    detail: str


class AuditEntries(BaseModel):
    items: list[AuditEntry]
    next: str | None


class DeviceShape(Shape):
    id: UUID
    name: str
    user: str
    cursor: int | None
    seen: datetime
    revoked: datetime | None


@router.get("/audit", tags=["oversight"])
def read_audit(
    server: TheServer,
    caller: TheCaller,
    page: ThePage,
    since: Annotated[str | None, Query(max_length=64, examples=["30d"])] = None,
    actor: str = "",
    action: str = "",
) -> AuditEntries:
    """Newest first. Only owners and admins may."""
    start = 0 if since is None else time.time_ns() - parse_age(since)
    found = audit.entries(server.pool, caller, *page, start, actor, action)
    items = [
        AuditEntry.model_validate(each._asdict() | {"time": moment(each.time)})
        for each in found.items
    ]
    return AuditEntries(items=items, next=found.next)


@router.get("/devices", tags=["oversight"])
def list_devices(server: TheServer, caller: TheCaller) -> list[DeviceShape]:
    """Owners and admins get all, and others their own."""
    return [
        DeviceShape(
            id=UUID(bytes=device),
            name=name,
            user=user,
            cursor=cursor,
            seen=moment(seen),
            revoked=moment(revoked) if revoked else None,
        )
        for device, name, user, cursor, seen, revoked in devices.every(server.pool, caller)
    ]


@router.delete("/devices/{deviceId}", status_code=204, tags=["oversight"])
def revoke_device(
    server: TheServer, caller: TheCaller, device: Annotated[UUID, Path(alias="deviceId")]
) -> None:
    devices.revoke(server.pool, caller, device)
    backups.store_revocation(server, caller.tenant)
