"""Who is asking, and what their role allows."""

from enum import StrEnum
from typing import NamedTuple
from uuid import UUID

from bvfs_server.errors import Forbidden


class Role(StrEnum):
    """From the most rights to the fewest."""

    OWNER = "owner"
    ADMIN = "admin"  # May also erase.
    MEMBER = "member"  # Reads and writes the whole tree, and sees its past.
    GUEST = "guest"  # Has only what is shared.


class Caller(NamedTuple):
    tenant: UUID
    account: UUID
    email: str
    role: Role

    def has(self, role: Role) -> bool:
        ranks = list(Role)
        return ranks.index(self.role) <= ranks.index(role)

    def require(self, role: Role) -> None:
        if not self.has(role):
            raise Forbidden(f"This needs the role {role}, and {self.email} has {self.role}")
