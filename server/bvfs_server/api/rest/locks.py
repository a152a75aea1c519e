"""`bvfs lock` in REST."""

from datetime import datetime
from typing import Self
from uuid import UUID

from fastapi import APIRouter
from pydantic import Field

from bvfs_server.api.context import NodeName, TheCaller, TheRef, TheServer, part_of
from bvfs_server.api.shapes import Shape, moment
from bvfs_server.services.sharing import edit_locks

router = APIRouter(prefix="/v1", tags=["locks"])


class LockShape(Shape):
    path: str
    node: UUID | None = Field(description="Null while no file has the name.")
    user: str
    created: datetime

    @classmethod
    def of(cls, lock: edit_locks.ListedLock) -> Self:
        node = UUID(bytes=lock.node) if lock.node else None
        path = lock.path.decode(errors="replace")
        return cls(path=path, node=node, user=lock.user, created=moment(lock.created))


@router.put("/nodes/{nodeId}/lock")
def lock_file(server: TheServer, caller: TheCaller, ref: TheRef) -> LockShape:
    """Keep other users from saving, renaming or deleting a file. It is safe to repeat."""
    return LockShape.of(edit_locks.take(server.pool, caller, ref))


@router.delete("/nodes/{nodeId}/lock")
def unlock_file(
    server: TheServer, caller: TheCaller, ref: TheRef, force: bool = False
) -> LockShape:
    """With `force`, an admin or an owner ends another user's lock."""
    return LockShape.of(edit_locks.release(server.pool, caller, ref, force=force))


@router.get("/locks")
def list_locks(
    server: TheServer, caller: TheCaller, node: NodeName = "root", path: str = ""
) -> list[LockShape]:
    """Those at or under a path. A guest gets only those within their shares."""
    found = edit_locks.every(server.pool, caller, part_of(node, path))
    return [LockShape.of(lock) for lock in found]
