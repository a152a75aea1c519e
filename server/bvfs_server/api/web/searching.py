"""The page of search hits."""

from contextlib import suppress
from functools import partial

from fastapi import Response

from bvfs.model.errors import BvfsError
from bvfs.namespace import paths
from bvfs.search.words import marked, parse_query
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit
from bvfs_server.services.files import browsing
from bvfs_server.services.search import search
from bvfs_server.services.sharing.access import Ref

router = page_router()


@router.get("/search/{path:path}")
def search_files(
    visit: TheVisit, ref: TheRef, q: str = "", everywhere: bool = False, semantic: bool = False
) -> Response:
    """With `everywhere`, the path only names the folder to which the search may be narrowed."""
    server, caller = visit.server, visit.caller
    everywhere = everywhere or not ref.path
    within = None if everywhere else ref
    hits, name_only = search.search(server, caller, q, within, search.HITS, semantic=semantic)
    folders = {paths.split(hit.item.path)[0] for hit in hits} if caller.is_guest else ()
    return visit.page(
        "search.html",
        query=q,
        hits=hits,
        name_only=name_only,
        marked=partial(marked, terms=parse_query(q)),
        unshared={each for each in folders if not browsing.rights(server, caller, Ref(path=each))},
        path=_folder_at(visit, ref),
        everywhere=everywhere,
        is_full=len(hits) == search.HITS,
        semantic=semantic,
        has_model=bool(server.settings.model),
    )


def _folder_at(visit: PageVisit, ref: Ref) -> bytes:
    """The folder itself, or the one that a file is in. The top, if neither can be opened."""
    resolve = partial(browsing.resolve, visit.server, visit.caller)
    with suppress(BvfsError):
        path, node = resolve(ref)
        return path if node.is_folder else resolve(Ref(path=paths.split(path)[0])).path
    return b"/"
