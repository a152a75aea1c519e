"""Who a token stands for."""

from uuid import UUID

from fastapi import APIRouter
from pydantic import BaseModel

from bvfs_server.api.context import TheCaller
from bvfs_server.services.accounts.callers import Role

router = APIRouter(tags=["identity"])


class Me(BaseModel):
    tenant: UUID
    user: str
    role: Role


@router.get("/v1/me")
async def me(caller: TheCaller) -> Me:
    return Me(tenant=caller.tenant, user=caller.email, role=caller.role)
