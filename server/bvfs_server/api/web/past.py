"""The past: a file's versions and their differences, the trash, and restoring."""

from typing import Annotated

from fastapi import Form, Response

from bvfs_server.api.web.browsing import surroundings
from bvfs_server.api.web.forms import PROVED
from bvfs_server.api.web.visits import TheRef, TheVisit, go_to, page_router
from bvfs_server.services.files import history, previews

router = page_router()


@router.get("/versions/{path:path}")
def versions(visit: TheVisit, ref: TheRef, cursor: str = "") -> Response:
    found, following = history.versions(visit.server, visit.caller, ref, cursor)
    values = {"path": ref.path, "next": following}
    return visit.page("versions.html", versions=found, **values, **surroundings(visit, ref.path))


@router.get("/diff/{path:path}")
def diff(visit: TheVisit, ref: TheRef, old: int, new: int) -> Response:
    found = previews.diff(visit.server, visit.caller, ref, old, new)
    values = {"path": ref.path, "old": old, "new": new}
    return visit.page("diff.html", diff=found, **values, **surroundings(visit, ref.path))


@router.get("/trash/{path:path}")
def trash(visit: TheVisit, ref: TheRef, cursor: str = "") -> Response:
    found, following, left_out = history.list_trash(visit.server, visit.caller, ref, cursor)
    values = {"path": ref.path, "next": following, "left_out": left_out}
    values["is_more"] = left_out == history.MOST_LEFT_OUT
    return visit.page("trash.html", items=found, **values, **surroundings(visit, ref.path))


@router.post("/restore/{path:path}", dependencies=PROVED)
def restore(
    visit: TheVisit, ref: TheRef, version: Annotated[int | None, Form()] = None
) -> Response:
    item = history.restore(visit.server, visit.caller, ref, version)
    return go_to("files", item.path, done="restored")
