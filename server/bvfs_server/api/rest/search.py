"""Search in REST."""

import json
from typing import Annotated

from fastapi import APIRouter, Query, Response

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
    response: Response,
    q: Annotated[str, Query(description="Words. Quotes make a phrase, and a final * a prefix.")],
    node: NodeName = "root",
    path: str = "",
    tag: Several = (),
    meta: Several = (),
    limit: Annotated[int, Query(ge=1, le=search.HITS)] = search.DEFAULT_HITS,
    semantic: Annotated[bool, Query(description="Also find files by what they mean.")] = False,
) -> list[HitShape]:
    """The files and folders under a path that have every word in their name or text, best first.

    If some files there are known only by name, the header `Bvfs-Known-Only-By-Name` counts them
    by reason, as a JSON object.
    """
    ref = part_of(node, path)
    wanted = LabelFilter.parse(tag, meta)
    hits, name_only = search.search(server, caller, q, ref, limit, wanted, semantic=semantic)
    if name_only:
        response.headers["Bvfs-Known-Only-By-Name"] = json.dumps(name_only, sort_keys=True)
    nodes = NodeShape.each(server, caller, [item for item, _, _ in hits])
    return [
        HitShape(node=node, score=score, snippet=snippet)
        for node, (_, score, snippet) in zip(nodes, hits, strict=True)
    ]
