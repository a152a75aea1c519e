"""Who is asking, and what their role allows."""

from enum import StrEnum
from typing import NamedTuple
from uuid import UUID

from bvfs.model.ids import NodeId
from bvfs_server.errors import Forbidden


class Role(StrEnum):
    """From the most rights to the fewest."""

    OWNER = "owner"
    ADMIN = "admin"  # May also erase.
    MEMBER = "member"  # Reads and writes the whole tree, and sees its past.
    GUEST = "guest"  # Has only what is shared.


class Permission(StrEnum):
    """Each includes those before it."""

    VIEW = "view"
    EDIT = "edit"
    MANAGE = "manage"  # May also share.


class Grant(NamedTuple):
    share: UUID
    node: NodeId
    permission: Permission
    seq: int  # What was deleted by then was never part of it.


class Caller(NamedTuple):
    tenant: UUID
    account: UUID
    email: str
    role: Role
    grants: tuple[Grant, ...] = ()  # A guest's, as they were when the request began.

    @property
    def is_guest(self) -> bool:
        return self.role is Role.GUEST

    def granted(self, permission: Permission) -> list[Grant]:
        enough = list(Permission)[list(Permission).index(permission) :]
        return [grant for grant in self.grants if grant.permission in enough]

    def has(self, role: Role) -> bool:
        ranks = list(Role)
        return ranks.index(self.role) <= ranks.index(role)

    def require(self, role: Role) -> None:
        if not self.has(role):
            raise Forbidden(f"This needs the role {role}, and {self.email} has {self.role}")
