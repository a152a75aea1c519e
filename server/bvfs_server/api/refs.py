"""How a request names a node, a page and what it expects to find."""

from typing import Annotated, Literal
from uuid import UUID

from fastapi import Depends, Header, Path, Query

from bvfs.model.ids import ROOT
from bvfs_server.errors import Invalid
from bvfs_server.services.files.edits import Expect
from bvfs_server.services.pages import PAGE_ITEMS
from bvfs_server.services.sharing.access import Ref

NodeName = Literal["root"] | UUID
Limit = Annotated[int, Query(ge=1, le=PAGE_ITEMS)]


def ref_of(node: UUID | str, path: str) -> Ref:
    try:
        node_id = ROOT if node in ("root", "") else UUID(str(node)).bytes
        return Ref(node_id, path.encode())
    except ValueError:
        raise Invalid("A node's id is a UUID or `root`, and a path is Unicode text") from None


def part_of(node: NodeName, path: str) -> Ref | None:
    """None for the whole tree, which for a guest means all that is shared."""
    return None if (node, path.strip("/")) == ("root", "") else ref_of(node, path)


async def _ref(
    node: Annotated[NodeName, Path(alias="nodeId")],
    path: Annotated[str, Query(description="From that node. Empty for the node itself.")] = "",
) -> Ref:
    return ref_of(node, path)


async def _expect(
    if_match: Annotated[str | None, Header()] = None, if_none_match: Annotated[str, Header()] = ""
) -> Expect:
    if if_match == "":  # A script's unset variable must not turn into a blind write.
        raise Invalid("If-Match is empty", "Give an ETag, or leave the header out")
    return Expect(if_match or "", if_none_match)


TheRef = Annotated[Ref, Depends(_ref)]
Expected = Annotated[Expect, Depends(_expect)]
