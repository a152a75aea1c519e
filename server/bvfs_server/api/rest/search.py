"""Search in REST."""

from typing import Annotated

from fastapi import APIRouter, Query

from bvfs.namespace.labels.labels import LabelFilter
from bvfs_server.api.context import NodeName, TheCaller, TheServer, part_of
from bvfs_server.api.rest.labels import Several
from bvfs_server.api.shapes import NodeShape, Shape
from bvfs_server.services.search import search

router = APIRouter(prefix="/v1", tags=["search"])


class HitShape(Shape):
    node: NodeShape
    score: float
    snippet: str


@router.get("/search")
def search_files(
    server: TheServer,
    caller: TheCaller,
    q: Annotated[str, Query(description="Words. Quotes make a phrase, and a final * a prefix.")],
    node: NodeName = "root",
    path: str = "",
    tag: Several = (),
    meta: Several = (),
    limit: Annotated[int, Query(ge=1, le=search.HITS)] = search.DEFAULT_HITS,
    semantic: Annotated[bool, Query(description="Also find files by what they mean.")] = False,
) -> list[HitShape]:
    """The files at or under a path that have every word in their name or text, best first."""
    ref = part_of(node, path)
    wanted = LabelFilter.parse(tag, meta)
    hits = search.search(server, caller, q, ref, limit, wanted, semantic=semantic)
    nodes = NodeShape.each(server, caller, [item for item, _, _ in hits])
    return [
        HitShape(node=node, score=score, snippet=snippet)
        for node, (_, score, snippet) in zip(nodes, hits, strict=True)
    ]
