"""Making folders, and renaming, moving, copying and deleting what is in them."""

from contextlib import suppress
from typing import Annotated, Literal

from fastapi import Form, Response

from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.namespace import paths
from bvfs.namespace.paths import quoted_name
from bvfs_server.api import wording
from bvfs_server.api.shapes import text_of
from bvfs_server.api.web.notices import notice_of, shortened
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.selecting import Chosen, FolderId, TheChosen, by_id, spoken
from bvfs_server.api.web.visits import TheVisit
from bvfs_server.services.files import arranging, destinations
from bvfs_server.services.files.arranging import ChosenPlace, Placement
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.files.selections import Selected
from bvfs_server.services.sharing.access import Ref, Right

Verb = Literal["move", "copy"]
Name = Annotated[str, Form()]
KeepBoth = Annotated[bool, Form()]

router = page_router()


@router.post("/new-folder/{path:path}", dependencies=PROVED)
def make_folder(
    visit: TheVisit,
    chosen: TheChosen,
    into: FolderId = None,
    to: Verb | None = None,
    name: Name = "",
) -> Response:
    """With `to`, the selection is on its way there."""
    inside = by_id(into, chosen.selection.ref)
    path, node = arranging.make_folder(visit.server, visit.caller, inside, name.strip().encode())
    address = chosen.address(to, into=node.id.hex()) if to else visit.address("files", path)
    return visit.done(address, f"Made the folder {quoted_name(path)}.")


@router.get("/rename/{path:path}")
def ask_name(visit: TheVisit, chosen: TheChosen) -> Response:
    selected, other = chosen.resolve(Right.EDIT), None
    typed = notice_of(visit.request).fields.get("name")
    if typed is not None:
        with suppress(BvfsError):  # The form says why.
            to = _renaming(selected.only, typed)
            found = arranging.rehearse(visit.server, visit.caller, chosen.selection, to)
            other = next((each.path for each in found if each.is_taken), None)
    name = text_of(paths.split(selected.only.path)[1])
    return chosen.page("rename.html", selected, name=name, other=other)


@router.post("/rename/{path:path}", dependencies=PROVED)
def rename(
    visit: TheVisit, chosen: TheChosen, name: Name = "", keep_both: KeepBoth = False
) -> Response:
    to = _renaming(chosen.resolve(Right.EDIT).only, name)
    selected, placed = _place(chosen, to, keep_both)
    if not placed:
        return visit.done(chosen.folder(selected), f"{spoken(selected)} keeps its name.")
    text = f"Renamed {spoken(selected)} to {quoted_name(placed[0].path)}."
    return visit.done(chosen.folder(selected), text, undo=True)


def _renaming(item: TreeItem, typed: str) -> ChosenPlace:
    """A field cannot hold every name, so one that was not touched stays as it is."""
    old = paths.split(item.path)[1]
    is_untouched = typed == text_of(old).replace("\n", "").replace("\r", "")
    return ChosenPlace(name=old if is_untouched else typed.strip().encode())


@router.get("/move/{path:path}")
def ask_where_to_move(chosen: TheChosen, into: FolderId = None, part: int = 1) -> Response:
    return _ask_where(chosen, "move", into, part)


@router.get("/copy/{path:path}")
def ask_where_to_copy(chosen: TheChosen, into: FolderId = None, part: int = 1) -> Response:
    return _ask_where(chosen, "copy", into, part)


def _ask_where(chosen: Chosen, verb: Verb, into: str | None, part: int) -> Response:
    server, caller = chosen.visit.server, chosen.visit.caller
    to = ChosenPlace(is_copy=verb == "copy")
    selected = chosen.resolve(to.right)
    here = destinations.at(server, caller, by_id(into, Ref(path=selected.folder)), part)
    placed, obstacle = [], None
    if here.may_edit:
        try:
            to = to._replace(folder=Ref(here.node))
            placed = arranging.rehearse(server, caller, chosen.selection, to)
        except BvfsError as error:
            obstacle = wording.sentence(error)
    values = {"verb": verb, "top": ROOT, "here": here, "placed": placed, "obstacle": obstacle}
    return chosen.page("destination.html", selected, **values)


@router.post("/move/{path:path}", dependencies=PROVED)
def move(chosen: TheChosen, into: FolderId, keep_both: KeepBoth = False) -> Response:
    return _send(chosen, ChosenPlace(by_id(into, Ref())), keep_both)


@router.post("/copy/{path:path}", dependencies=PROVED)
def copy(chosen: TheChosen, into: FolderId, keep_both: KeepBoth = False) -> Response:
    return _send(chosen, ChosenPlace(by_id(into, Ref()), is_copy=True), keep_both)


def _send(chosen: Chosen, to: ChosenPlace, keep_both: bool) -> Response:
    selected, placed = _place(chosen, to, keep_both)
    if not placed:
        text = f"Nothing was moved: that folder already holds {spoken(selected)}."
        return chosen.visit.done(chosen.folder(selected), text)
    target = paths.split(placed[0].path)[0]
    where = quoted_name(target) if paths.parts(target) else "the top folder"
    text = f"{'Copied' if to.is_copy else 'Moved'} {spoken(selected)} to {where}."
    lines = [
        f"{quoted_name(e.wanted)} is named {quoted_name(e.path)} there"
        for e in placed
        if e.is_taken
    ]
    address = chosen.origin(selected) if to.is_copy else chosen.folder(selected)
    return chosen.visit.done(address, text, undo=True, lines=shortened(lines))


def _place(chosen: Chosen, to: ChosenPlace, keep_both: bool) -> tuple[Selected, list[Placement]]:
    server, caller = chosen.visit.server, chosen.visit.caller
    return arranging.place(server, caller, chosen.selection, to, keep_both=keep_both)


@router.get("/delete/{path:path}")
def ask_to_delete(chosen: TheChosen) -> Response:
    return chosen.page("delete.html", chosen.resolve(Right.EDIT))


@router.post("/delete/{path:path}", dependencies=PROVED)
def delete(visit: TheVisit, chosen: TheChosen) -> Response:
    selected = arranging.trash(visit.server, visit.caller, chosen.selection)
    lines = (
        shortened([quoted_name(path) for path, _ in selected.items]) if selected.items[1:] else []
    )
    text = f"Moved {spoken(selected)} to the trash."
    return visit.done(chosen.folder(selected), text, undo=True, lines=lines)
