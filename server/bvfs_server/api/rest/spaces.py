"""An organisation's spaces and their members, in REST."""

from uuid import UUID

from fastapi import APIRouter

from bvfs_server.api.context import TheCaller, TheServer
from bvfs_server.api.shapes import Shape
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.sharing import spaces

router = APIRouter(prefix="/v1/spaces", tags=["spaces"])


class NewSpace(Shape):
    name: str


class SpaceShape(Shape):
    id: UUID
    name: str
    role: Role | None
    first: bool


class WantedRole(Shape):
    role: Role | None = None


class MemberShape(Shape):
    user: str
    role: Role


def _shape_of(space: spaces.ListedSpace) -> SpaceShape:
    return SpaceShape(id=space.id, name=space.name, role=space.role, first=space.is_first)


@router.get("")
def list_spaces(server: TheServer, caller: TheCaller) -> list[SpaceShape]:
    """The caller's own. An owner of the organisation also gets the others, with no `role`."""
    return [_shape_of(space) for space in spaces.every(server.pool, caller)]


@router.post("", status_code=201)
def create_space(server: TheServer, caller: TheCaller, asked: NewSpace) -> SpaceShape:
    """Its maker is its owner, and its only member."""
    return _shape_of(spaces.create(server.pool, caller, asked.name))


@router.get("/{space}/members")
def list_members(server: TheServer, caller: TheCaller, space: str) -> list[MemberShape]:
    found = spaces.members(server.pool, caller, space)
    return [MemberShape(user=each.email, role=Role(each.role)) for each in found]


@router.put("/{space}/members/{email:path}")
def add_member(
    server: TheServer, caller: TheCaller, space: str, email: str, asked: WantedRole | None = None
) -> MemberShape:
    """Adds a user of the organisation, by default as a member, or changes their role."""
    added = spaces.add(server, caller, space, email, asked.role if asked else None)
    return MemberShape(user=added.email, role=Role(added.role))


@router.delete("/{space}/members/{email:path}", status_code=204)
def remove_member(server: TheServer, caller: TheCaller, space: str, email: str) -> None:
    spaces.remove(server, caller, space, email)
