"""A file's versions, and how two of them differ."""

from uuid import UUID

from fastapi import Response

from bvfs_server.api import downloads, previews
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheRef, TheVisit
from bvfs_server.services.files import comparing, history, past_trees

router = page_router()


@router.get("/versions/{path:path}")
def versions(visit: TheVisit, ref: TheRef, cursor: str = "") -> Response:
    found, following = history.versions(visit.server, visit.caller, ref, cursor)
    is_there = past_trees.now_at(visit.server, visit.caller, ref).node is not None
    values = {"versions": found, "next": following, "has_present": is_there and not cursor}
    return visit.page_about(ref.path, "versions.html", **values)


@router.get("/diff/{path:path}")
def diff(visit: TheVisit, ref: TheRef, old: int, new: int) -> Response:
    change = comparing.of_versions(visit.server, visit.caller, ref, old, new)
    return visit.page_about(ref.path, "diff.html", change=change, old=old, new=new)


@router.get("/as-it-was/{path:path}")
def as_it_was(visit: TheVisit, ref: TheRef, file: UUID, state: int, part: str = "") -> Response:
    """One side of a change."""
    found = comparing.download(visit.server, visit.caller, ref, file.bytes, state)
    if part:
        return previews.send(visit.request, visit.server, found, part)
    return downloads.send(visit.request, visit.server, found)
