"""What was deleted, and getting it back."""

from typing import Annotated

from fastapi import Form, Response

from bvfs_server.api.web.notices import quoted
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheRef, TheVisit
from bvfs_server.services.files import history

router = page_router()


@router.get("/trash/{path:path}")
def trash(visit: TheVisit, ref: TheRef, cursor: str = "") -> Response:
    found, following, left_out = history.list_trash(visit.server, visit.caller, ref, cursor)
    values = {"left_out": left_out, "is_more": left_out == history.MOST_LEFT_OUT}
    return visit.page_about(ref.path, "trash.html", items=found, next=following, **values)


@router.post("/restore/{path:path}", dependencies=PROVED)
def restore(
    visit: TheVisit, ref: TheRef, version: Annotated[int | None, Form()] = None
) -> Response:
    item = history.restore(visit.server, visit.caller, ref, version)
    return visit.done(
        visit.address("files", item.path), f"Restored {quoted(item.path)}.", undo=True
    )
