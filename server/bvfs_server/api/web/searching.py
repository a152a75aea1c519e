"""The page of search hits."""

from fastapi import Response

from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheVisit
from bvfs_server.services.search import search

router = page_router()


@router.get("/search")
def search_files(visit: TheVisit, q: str = "", semantic: bool = False) -> Response:
    hits, _ = search.search(visit.server, visit.caller, q, limit=search.HITS, semantic=semantic)
    return visit.page(
        "search.html",
        query=q,
        hits=hits,
        is_full=len(hits) == search.HITS,
        semantic=semantic,
        has_model=bool(visit.server.settings.model),
    )
