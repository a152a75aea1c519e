"""An organisation's users and their invitations, in REST."""

from datetime import datetime
from typing import Literal, Self

from fastapi import APIRouter, Request
from pydantic import ConfigDict, Field

from bvfs_server.api.context import TheCaller, TheServer, origin_of
from bvfs_server.api.rest.spaces import MemberShape
from bvfs_server.api.shapes import Shape, moment
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.accounts.invitations import IssuedInvitation
from bvfs_server.services.people import directory, inviting

router = APIRouter(prefix="/v1", tags=["people"])


class UserShape(Shape):
    user: str
    role: Role
    status: Literal["active", "invited"]
    inviter: str | None = Field(description="Null if the operator added them.")
    link_expires: datetime | None = Field(description="Of their invitation or reset, if it works.")


class NewRole(Shape):
    role: Role


class NewInvitation(Shape):
    model_config = ConfigDict(extra="forbid")

    user: str
    role: Role | None = Field(None, description="By default a member, or from a member a guest.")


class InvitationShape(Shape):
    url: str = Field(description="It works once, and cannot be shown again.")
    user: str
    role: Role
    expires: datetime

    @classmethod
    def of(cls, request: Request, link: IssuedInvitation) -> Self:
        url, expires = link.url(origin_of(request)), moment(link.expires)
        return cls(url=url, user=link.email, role=Role(link.role), expires=expires)


@router.get("/users")
def list_users(server: TheServer, caller: TheCaller) -> list[UserShape]:
    """With those who are invited. A guest gets only their own entry."""
    return [
        UserShape(
            user=user.email,
            role=Role(user.role),
            status="invited" if user.is_invited else "active",
            inviter=user.inviter,
            link_expires=moment(link.expires) if link else None,
        )
        for user, link, _ in directory.every(server.pool, caller)[1]
    ]


@router.put("/users/{email:path}")
def set_role(server: TheServer, caller: TheCaller, email: str, asked: NewRole) -> MemberShape:
    return MemberShape(
        user=directory.set_role(server, caller, email, asked.role).email, role=asked.role
    )


@router.delete("/users/{email:path}", status_code=204)
def remove_user(server: TheServer, caller: TheCaller, email: str) -> None:
    """Their tokens, devices, links and grants end in every space. Their files stay."""
    directory.remove(server, caller, email)


@router.post("/users/{email:path}/reset", status_code=201)
def reset_password(
    request: Request, server: TheServer, caller: TheCaller, email: str
) -> InvitationShape:
    """It needs a higher role than theirs, and no lower a role in any of their spaces."""
    return InvitationShape.of(request, inviting.reset(server, caller, email))


@router.post("/invitations", status_code=201)
def invite(
    request: Request, server: TheServer, caller: TheCaller, asked: NewInvitation
) -> InvitationShape:
    """Someone who has not joined yet gets a new link in the place of their last."""
    return InvitationShape.of(request, inviting.invite(server, caller, asked.user, asked.role))


@router.delete("/invitations/{email:path}", status_code=204)
def revoke_invitation(server: TheServer, caller: TheCaller, email: str) -> None:
    """Ends an invitation or a reset. Someone who has not joined yet is removed with it."""
    inviting.revoke(server, caller, email)
