"""Who is asking, and what their role allows."""

import re
from enum import StrEnum
from typing import NamedTuple, Self
from uuid import UUID

from bvfs.model import activities
from bvfs.model.activities import Activity
from bvfs.model.ids import NodeId
from bvfs_server.errors import FirstSpaceOnly, Forbidden

# The first product of a User-Agent, without its version. The rest may hold anything.
_PRODUCT = re.compile(r"[A-Za-z][A-Za-z0-9._+-]{0,31}(?=[/ ]|$)")


def client_of(user_agent: str, otherwise: str) -> str:
    found = _PRODUCT.match(user_agent)
    return otherwise if found is None else "browser" if found[0] == "Mozilla" else found[0]


class Role(StrEnum):
    """From the most rights to the fewest."""

    OWNER = "owner"
    ADMIN = "admin"  # May also erase.
    MEMBER = "member"  # Reads and writes the whole tree, and sees its past.
    GUEST = "guest"  # Has only what is shared.

    def includes(self, other: "Role") -> bool:
        return list(Role).index(self) <= list(Role).index(other)

    def manages(self, other: "Role") -> bool:
        """Whether its holder may change or remove someone who has the other."""
        return self is Role.OWNER or (self is Role.ADMIN and not other.includes(self))

    def invites(self, other: "Role") -> bool:
        if self is Role.MEMBER:
            return other is Role.GUEST
        return self is not Role.GUEST and self.includes(other)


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
    tenant: UUID  # The space that the request is in.
    account: UUID
    email: str
    role: Role
    grants: tuple[Grant, ...] = ()  # A guest's, as they were when the request began.
    activity: Activity | None = None  # Of all the request's changes. With none, each write is one.
    space: str = ""  # Its name.
    first_space: UUID | None = None  # Of its organisation, if the tenant is another.
    first_space_only: bool = False  # The token is one of release 0.1.0.
    token: bytes = b""  # The hash of the one that the request came with.
    standing: bytes = b""  # `memberships.standing_of`, in a session begun with a password.

    @property
    def organisation(self) -> UUID:
        return self.first_space or self.tenant

    def through(self, client: str) -> Self:
        """For a new request or job."""
        return self._replace(activity=activities.begin(self.email, client))

    @property
    def is_guest(self) -> bool:
        return self.role is Role.GUEST

    def granted(self, permission: Permission) -> list[Grant]:
        enough = list(Permission)[list(Permission).index(permission) :]
        return [grant for grant in self.grants if grant.permission in enough]

    def has(self, role: Role) -> bool:
        return self.role.includes(role)

    def require(self, role: Role) -> None:
        if not self.has(role):
            cause = f"This needs the role {role}, but {self.email} has the role {self.role}"
            raise Forbidden(cause)

    def require_all_spaces(self) -> None:
        if self.first_space_only:
            raise FirstSpaceOnly
