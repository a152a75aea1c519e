"""A conflict copy beside its file, and choosing what stays."""

from typing import Annotated, Literal

from fastapi import Form, Response

from bvfs.model.errors import Refused
from bvfs.namespace import paths
from bvfs.namespace.history.diff import DiffKind
from bvfs.namespace.paths import quoted_name
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheRef, TheVisit
from bvfs_server.services.files import comparing, conflicts, last_seen
from bvfs_server.services.files.comparing import ShownChange

_TOLD = {
    "file": "Kept the current {0}, and moved the conflict copy to the trash.",
    "copy": "Kept the conflict copy as {0}.",
    "both": "Kept both. The conflict copy is now {1}.",
    "merge": "Merged the edits of both sides into {0}.",
}

router = page_router()


@router.get("/conflict/{path:path}")
def compare(visit: TheVisit, ref: TheRef) -> Response:
    try:
        found, change = conflicts.view(visit.server, visit.caller, ref), None
    except Refused:  # Back leads here after a choice, and so does a colleague's stale page.
        if not last_seen.of(visit.server, visit.caller, ref):
            raise
        text = f"{quoted_name(ref.path)} is no longer here. Its conflict may have been settled."
        return visit.done(visit.address("files", paths.split(ref.path)[0]), text)
    if len(found.states) == 2:
        old, new = found.states.values()
        change = ShownChange(found.path, DiffKind.MODIFIED, old, new, found.path)
        change = comparing.with_lines(visit.server, visit.caller, change)
    folder = paths.split(found.path)[0]
    return visit.page_about(folder, "conflict.html", conflict=found, change=change, asked=ref.path)


@router.post("/conflict/{path:path}", dependencies=PROVED)
def settle(
    visit: TheVisit,
    ref: TheRef,
    keep: Annotated[Literal["file", "copy", "both", "merge"], Form()],
    seen: Annotated[str, Form()] = "",
) -> Response:
    path, other = conflicts.settle(visit.server, visit.caller, ref, keep, seen)
    text = _TOLD[keep].format(quoted_name(path), quoted_name(other))
    return visit.done(visit.address("files", paths.split(path)[0]), text, undo=True)
