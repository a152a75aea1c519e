"""Giving and taking tags, and finding what has one."""

from typing import Annotated

from fastapi import Form, Response

from bvfs.model.labels import normal_tag
from bvfs.model.text import quoted
from bvfs_server.api.paging import ThePaging
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.selecting import TheChosen, spoken
from bvfs_server.api.web.visits import TheRef, TheVisit
from bvfs_server.errors import Invalid
from bvfs_server.services.files import labels, overview

router = page_router()


@router.get("/tags/{path:path}")
def find(visit: TheVisit, ref: TheRef, paging: ThePaging, tag: str = "") -> Response:
    server, caller, tag = visit.server, visit.caller, tag and normal_tag(tag)
    found = overview.of_tag(server, caller, ref, tag, paging) if tag else None
    every = [] if tag else labels.tags_below(server, caller, ref)
    return visit.page_about(b"/" + ref.path, "tags.html", tag=tag, found=found, every=every)


@router.get("/tag/{path:path}")
def ask(visit: TheVisit, chosen: TheChosen) -> Response:
    selected, tags, known = labels.of_selection(visit.server, visit.caller, chosen.selection)
    return chosen.page("tag.html", selected, tags=tags, known=known)


@router.post("/tag/{path:path}", dependencies=PROVED)
def change(
    visit: TheVisit,
    chosen: TheChosen,
    add: Annotated[str, Form()] = "",
    remove: Annotated[str, Form()] = "",
) -> Response:
    tags = list(dict.fromkeys(normal_tag(e) for e in (remove or add).split(",") if e.strip()))
    if not tags:
        raise Invalid("No tag was given", "Type one, or several with commas between them")
    selected, has_changed = labels.tag_selection(
        visit.server, visit.caller, chosen.selection, tags, present=not remove
    )
    named = ", ".join(quoted(tag) for tag in tags)
    if not has_changed:
        text = f"Nothing was changed: {named} was {'not' if remove else 'already'} there."
    elif remove:
        text = f"Removed the tag {named} from {spoken(selected)}."
    else:
        text = f"Tagged {spoken(selected)} with {named}."
    address = chosen.address("tag") if remove else chosen.origin(selected)
    return visit.done(address, text, undo=has_changed)
