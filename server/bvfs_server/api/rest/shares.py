"""Shares in REST."""

import time
from datetime import UTC, datetime
from typing import Annotated, Self
from uuid import UUID

from fastapi import APIRouter, Path, Request
from pydantic import BaseModel, ConfigDict, Field

from bvfs.model.expiry import parse_lifetime
from bvfs.model.units import LARGEST
from bvfs.protocol.space_names import prefix_of
from bvfs_server.api.context import (
    NodeName,
    TheCaller,
    TheServer,
    origin_of,
    part_of,
    ref_of,
    space_of,
)
from bvfs_server.api.rest.people import InvitationShape
from bvfs_server.api.shapes import Shape, moment
from bvfs_server.errors import Misuse
from bvfs_server.services.accounts.callers import Permission
from bvfs_server.services.files import links
from bvfs_server.services.people import inviting
from bvfs_server.services.sharing import shares

router = APIRouter(prefix="/v1/shares", tags=["shares"])


class NewShare(BaseModel):
    model_config = ConfigDict(extra="forbid")

    node: NodeName = "root"
    path: str = Field("", description="From that node. Empty for the node itself.")
    user: str | None = Field(
        None, description="Who gets a grant. Someone new is invited as a guest."
    )
    link: bool = Field(False, description="Make a link instead.")
    permission: Permission = Permission.VIEW
    expires: str | None = Field(
        None,
        max_length=64,
        examples=["30d", "2031-03-31", "never"],
        description="A date with no offset is in UTC.",
    )
    password: str | None = None
    max_downloads: int | None = Field(None, ge=1, le=LARGEST)
    name: str = Field("", description="What a link is for. Its holders do not see this.")


class ShareShape(Shape):
    id: UUID
    url: str | None = Field(description="Only when it is made: a link, or the server to mount.")
    node: UUID
    path: str | None = Field(description="Null while it is deleted, or out of the caller's sight.")
    last_path: str | None = Field(description="Where it was, while it is deleted. Not for guests.")
    last_name: str | None = Field(description="Its name, while it is deleted. For guests too.")
    stopped: str | None = Field(description="Why it shows nothing for now. Null while it is live.")
    permission: Permission
    user: str | None = Field(description="Null for a link.")
    creator: str
    created: datetime
    expires: datetime | None
    has_password: bool
    downloads: int
    max_downloads: int | None
    name: str
    ending: str | None = Field(description="The last characters of a link's address.")
    invitation: InvitationShape | None = Field(description="Only when it is made, for someone new.")

    @classmethod
    def of(
        cls, share: shares.Share, url: str | None = None, invitation: InvitationShape | None = None
    ) -> Self:
        fields = share._asdict() | {
            "node": UUID(bytes=share.node),
            "path": share.path and share.path.decode(errors="replace"),
            "last_path": share.last_path and share.last_path.decode(errors="replace"),
            "last_name": share.last_name and share.last_name.decode(errors="replace"),
            "created": moment(share.created),
            "expires": share.expires and moment(share.expires),
        }
        return cls.model_validate({"url": url, "invitation": invitation, **fields})


@router.post("", status_code=201)
def add_share(
    request: Request, server: TheServer, caller: TheCaller, asked: NewShare
) -> ShareShape:
    """A link lasts 7 days unless `expires` says otherwise, and a grant until it is revoked.

    A grant that the user already has on this node gets the new terms.
    """
    if asked.link == (asked.user is not None):
        raise Misuse("A share is either for a `user` or a `link`")
    lifetime = None if asked.expires is None else parse_lifetime(asked.expires, UTC, time.time_ns())
    terms = shares.ShareTerms(
        asked.user, asked.permission, lifetime, asked.password, asked.max_downloads, asked.name
    )
    ref = ref_of(asked.node, asked.path)
    if asked.link:
        share, secret = shares.add(server, caller, ref, terms)
        return ShareShape.of(share, url_of(request, secret))
    share, link = inviting.share_with(server, caller, ref, terms)
    invitation = link and InvitationShape.of(request, link)
    return ShareShape.of(share, url_of(request, None), invitation)


def url_of(request: Request, secret: str | None) -> str:
    """A link's secret names its space. A guest needs the address of the space itself."""
    within = f"{links.PATH}/{secret}" if secret else prefix_of(space_of(request))
    return origin_of(request) + within


@router.get("")
def list_shares(
    server: TheServer,
    caller: TheCaller,
    node: NodeName = "root",
    path: str = "",
    above: bool = False,
) -> list[ShareShape]:
    """Those in force at or under a path. With `above`, also those of the folders that hold it.

    A guest gets their own, and those that they manage.
    """
    ref = part_of(node, path)
    return [ShareShape.of(share) for share in shares.every(server.pool, caller, ref, above=above)]


@router.delete("/{shareId}", status_code=204)
def revoke_share(
    server: TheServer, caller: TheCaller, share: Annotated[UUID, Path(alias="shareId")]
) -> None:
    """Shares that a guest made under it end too."""
    shares.revoke(server, caller, share)
