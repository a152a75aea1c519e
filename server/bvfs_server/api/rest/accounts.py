"""Who a token stands for, the audit log and the devices, in REST."""

import time
from datetime import datetime
from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Path, Query
from pydantic import BaseModel

from bvfs.model.units import parse_age
from bvfs_server.api.context import TheCaller, ThePage, TheServer
from bvfs_server.api.shapes import Shape, moment
from bvfs_server.services.accounts import audit, devices
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.backup import backups

router = APIRouter(prefix="/v1")


class Me(BaseModel):
    tenant: UUID
    user: str
    role: Role
    space: str


@router.get("/me", tags=["identity"])
async def me(caller: TheCaller) -> Me:
    return Me(tenant=caller.tenant, user=caller.email, role=caller.role, space=caller.space)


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
