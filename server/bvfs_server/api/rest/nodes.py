"""The Files service in REST: the tree and its past."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool

from bvfs.model.units import parse_age
from bvfs.protocol.wire import WAIT_SECONDS
from bvfs_server.api.context import (
    Expected,
    Limit,
    NodeName,
    TheCaller,
    ThePage,
    TheRef,
    TheServer,
    ref_of,
)
from bvfs_server.api.shapes import Changes, Nodes, NodeShape, PurgedShape, Trash, Versions
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing, edits, history, trash_items
from bvfs_server.services.pages import DEFAULT_ITEMS
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

router = APIRouter(prefix="/v1", tags=["files"])
_NODE = "/nodes/{nodeId}"


class Where(BaseModel):
    model_config = ConfigDict(extra="forbid")

    parent: NodeName = "root"
    path: str = Field(description="From the parent, with the new name at its end.")

    @property
    def ref(self) -> Ref:
        return ref_of(self.parent, self.path)


class Destination(Where):
    overwrite: bool = False


def tagged(
    server: Server, caller: Caller, response: Response, item: browsing.TreeItem
) -> NodeShape:
    response.headers["ETag"] = item.etag
    return NodeShape.of(server, caller, item)


@router.get(_NODE)
def get_node(server: TheServer, caller: TheCaller, ref: TheRef, response: Response) -> NodeShape:
    return tagged(server, caller, response, browsing.resolve(server, caller, ref))


@router.get(f"{_NODE}/children")
def list_children(server: TheServer, caller: TheCaller, ref: TheRef, page: ThePage) -> Nodes:
    return Nodes.of(server, caller, browsing.children(server, caller, ref, *page))


@router.post("/folders", status_code=201)
def create_folder(server: TheServer, caller: TheCaller, where: Where) -> NodeShape:
    """Makes the folders above it too."""
    return NodeShape.of(server, caller, edits.make_folder(server, caller, where.ref))


@router.post(f"{_NODE}/move")
def move(
    server: TheServer, caller: TheCaller, ref: TheRef, to: Destination, expect: Expected
) -> NodeShape:
    item = edits.move(server, caller, ref, edits.TargetRef(to.ref, to.overwrite), expect)
    return NodeShape.of(server, caller, item)


@router.post(f"{_NODE}/copy", status_code=201)
def copy(
    server: TheServer, caller: TheCaller, ref: TheRef, to: Destination, expect: Expected
) -> NodeShape:
    """Copies no bytes."""
    item = edits.copy(server, caller, ref, edits.TargetRef(to.ref, to.overwrite), expect)
    return NodeShape.of(server, caller, item)


@router.delete(_NODE, status_code=204)
def trash_node(server: TheServer, caller: TheCaller, ref: TheRef, expect: Expected) -> None:
    """Puts a file, or a folder with all in it, in the trash."""
    edits.trash(server, caller, ref, expect)


@router.post(f"{_NODE}/restore")
def restore_node(
    server: TheServer, caller: TheCaller, ref: TheRef, expect: Expected, version: int | None = None
) -> NodeShape:
    """Undeletes a file or a folder, or saves an earlier version again."""
    return NodeShape.of(server, caller, history.restore(server, caller, ref, version, expect))


@router.get(f"{_NODE}/versions")
def get_versions(server: TheServer, caller: TheCaller, ref: TheRef, page: ThePage) -> Versions:
    """Newest first."""
    return Versions.of(history.versions(server, caller, ref, *page))


@router.delete(f"{_NODE}/versions/{{version}}", status_code=204)
def delete_version(server: TheServer, caller: TheCaller, ref: TheRef, version: int) -> None:
    """Erases it for good. Only owners and admins may."""
    history.delete_version(server, caller, ref, version)


@router.get(f"{_NODE}/trash")
def list_trash(
    server: TheServer,
    caller: TheCaller,
    ref: TheRef,
    page: ThePage,
    everything: Annotated[bool, Query(alias="all", description="Scratch and .git too.")] = False,
    grouped: Annotated[bool, Query(description="As they were deleted, newest first.")] = False,
) -> Trash:
    """The deleted files at or under it. With `grouped`, a deleted folder is one item."""
    found = trash_items.listing(server, caller, ref, *page, everything, grouped)
    return Trash.of(server, caller, found)


@router.delete(f"{_NODE}/trash")
def purge_trash(
    server: TheServer,
    caller: TheCaller,
    ref: TheRef,
    older_than: Annotated[str | None, Query(max_length=64, examples=["30d"])] = None,
) -> PurgedShape:
    """Erases the deleted files at or under it for good. Only owners and admins may."""
    age = 0 if older_than is None else parse_age(older_than)
    return PurgedShape(**history.purge_trash(server, caller, ref, age)._asdict())


@router.get("/changes")
async def get_changes(
    request: Request,
    server: TheServer,
    caller: TheCaller,
    node: NodeName = "root",
    path: str = "",
    cursor: Annotated[str, Query(description="Empty for the beginning, or `now`.")] = "",
    limit: Limit = DEFAULT_ITEMS,
    wait: Annotated[float, Query(ge=0, le=WAIT_SECONDS, description="In seconds.")] = 0,
) -> Changes:
    """What happened at or under a path after the cursor. It can wait for something to happen."""
    ref = ref_of(node, path)
    async for _ in request.app.state.changes.rounds(caller.tenant, wait):
        found = await run_in_threadpool(history.changes, server, caller, ref, cursor, limit)
        if found.events or found.more:
            break
        cursor = found.cursor
    return Changes.of(found)
