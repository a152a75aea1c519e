"""What was deleted: getting it back, and erasing it for good."""

from typing import Annotated
from urllib.parse import urlencode
from uuid import UUID

from fastapi import Form, Query, Response
from fastapi.responses import RedirectResponse

from bvfs.model.text import quoted
from bvfs.model.units import LARGEST, counted
from bvfs.namespace import paths
from bvfs.namespace.paths import quoted_name
from bvfs_server.api import wording
from bvfs_server.api.web.notices import shortened
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheRef, TheVisit
from bvfs_server.errors import Invalid
from bvfs_server.services.files import history, trash_items
from bvfs_server.services.files.trash_items import Returned

_ROWS = 50
_NONE_CHOSEN = "Nothing is selected", "Tick the items that you mean"

Everything = Annotated[bool, Query(alias="all")]
Chosen = Annotated[list[UUID], Form(default_factory=list)]

router = page_router()


@router.get("/trash/{path:path}")
def trash(
    visit: TheVisit,
    ref: TheRef,
    cursor: str = "",
    folder: UUID | None = None,
    everything: Everything = False,
) -> Response:
    asked, deleted = (visit.server, visit.caller, ref), None
    if inside := trash_items.look_inside(*asked, folder.bytes if folder else None, cursor, _ROWS):
        deleted, found = inside
    else:
        found = trash_items.newest_first(*asked, "" if folder else cursor, _ROWS, everything)
    values = {"found": found, "deleted": deleted, "everything": everything, "cursor": cursor}
    return visit.page_about(ref.path, "trash.html", **values)


@router.post("/undelete/{path:path}", dependencies=PROVED)
def undelete(
    visit: TheVisit,
    ref: TheRef,
    item: Chosen,
    whole: Annotated[bool, Form()] = False,
    everything: Everything = False,
) -> Response:
    """The chosen items, or the `whole` of this folder's trash."""
    nodes = None if whole else [each.bytes for each in item]
    asked = visit.server, visit.caller, ref
    outcomes = trash_items.restore(*asked, nodes, everything)
    if nodes == []:
        raise Invalid(*_NONE_CHOSEN)
    outcomes.sort(key=lambda each: each.path == each.was)  # Surprises first: the list may be cut.
    back = [each for each in outcomes if each.path]
    lines = shortened(list(map(_told, outcomes)), _ROWS)
    if whole and trash_items.newest_first(*asked, "", 1, everything).items:
        lines.append("More is still in the trash, and is listed below.")
    if len(outcomes) == 1:
        text = f"Restored {lines.pop(0)}" if back else lines.pop(0)
    elif len(back) == len(outcomes):
        text = f"Restored {counted(len(back), 'item')}:" if back else "Nothing was left to restore."
    else:
        text = f"Restored {len(back):,} of {counted(len(outcomes), 'item')}:"
    folder = trash_items.nearest_folder(*asked)
    address = visit.address("trash", folder, all=everything or None)
    return visit.done(address, text, undo=bool(back), lines=lines, is_error=not back)


def _told(outcome: Returned) -> str:
    name = quoted_name(outcome.was) if outcome.was else "An item"
    if outcome.error:
        return f"{name} was not restored. {wording.sentence(outcome.error)}"
    folder, new_name = paths.split(outcome.path)
    held = f", with {counted(outcome.files, 'file')}," if outcome.is_folder else ""
    place = quoted(folder[1:]) if folder[1:] else "Files"
    renamed = f" as {quoted_name(outcome.path)}" if new_name != paths.split(outcome.was)[1] else ""
    why = "" if outcome.path == outcome.was else ", since its old place is taken"
    return f"{name}{held if outcome.files else ''} to {place}{renamed}{why}."


@router.post("/confirm-erase/{path:path}", dependencies=PROVED)
def choose_to_erase(visit: TheVisit, ref: TheRef, item: Chosen) -> Response:
    """A selection shares its form with Restore, whose proof must stay out of addresses."""
    trash_items.to_erase(visit.server, visit.caller, ref, [each.bytes for each in item[:_ROWS]])
    if not item:
        raise Invalid(*_NONE_CHOSEN)
    query = urlencode({"item": item[:_ROWS]}, doseq=True)
    return RedirectResponse(f"{visit.address('erase', ref.path)}?{query}", 303)


@router.get("/erase/{path:path}")
def confirm_erase(
    visit: TheVisit, ref: TheRef, item: Annotated[list[UUID], Query(default_factory=list)]
) -> Response:
    """With no item, it asks about all of this folder's trash."""
    erasing = trash_items.to_erase(visit.server, visit.caller, ref, [each.bytes for each in item])
    return visit.page("erase.html", path=ref.path, erasing=erasing, whole=not item)


@router.post("/erase/{path:path}", dependencies=PROVED)
def erase(
    visit: TheVisit,
    ref: TheRef,
    item: Chosen,
    upto: Annotated[int, Form(ge=0, le=LARGEST)],
    whole: Annotated[bool, Form()] = False,
) -> Response:
    """What was deleted after the user was asked, at the change `upto`, stays."""
    asked, lines = (visit.server, visit.caller, ref), []
    if whole:
        spared = trash_items.empty(*asked, upto)
        text = (
            f"Emptied the trash of {quoted_name(ref.path)}." if ref.path else "Emptied the trash."
        )
    else:
        nodes = [each.bytes for each in item]
        erased, spared, succeeded = trash_items.erase(*asked, nodes, upto)
        what = quoted_name(erased[0].path) if len(erased) == 1 else counted(len(erased), "item")
        text = f"Deleted {what} for good." if erased else "Nothing was deleted."
        if left := len({*item}) - len(erased):
            why = "no longer in the trash, or is an earlier version of another file"
            lines.append(f"Left out {counted(left, 'item')}. Each is {why}.")
        if succeeded:
            why = "an earlier version of the file that later took its path"
            lines.append(f"Kept {counted(succeeded, 'file')}. Each is {why}.")
    if spared:
        lines.append(f"Snapshots or forks still keep {counted(spared, 'version')}.")
    return visit.done(visit.address("trash", trash_items.nearest_folder(*asked)), text, lines=lines)


@router.post("/restore/{path:path}", dependencies=PROVED)
def restore(
    visit: TheVisit, ref: TheRef, version: Annotated[int | None, Form()] = None
) -> Response:
    """A file's earlier version, or with none what a path last held."""
    item = history.restore(visit.server, visit.caller, ref, version)
    what = (
        quoted_name(item.path)
        if version is None
        else f"version {version} of {quoted_name(item.path)}"
    )
    return visit.done(visit.address("files", item.path), f"Restored {what}.", undo=True)
