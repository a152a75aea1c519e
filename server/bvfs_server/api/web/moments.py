"""A file or a folder as it was: browsing it, comparing it with the present, and going back."""

from functools import partial
from typing import Annotated

from fastapi import Form, Query, Response
from fastapi.responses import RedirectResponse

from bvfs.model.errors import BvfsError
from bvfs.model.text import quoted
from bvfs.namespace import paths
from bvfs.namespace.paths import quoted_name
from bvfs_server.api import downloads, failures, previews, wording
from bvfs_server.api.paging import ThePaging
from bvfs_server.api.web import local_times
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit
from bvfs_server.errors import NotFound
from bvfs_server.services.files import comparing, past_trees
from bvfs_server.services.files.listings import Paging
from bvfs_server.services.files.past_trees import NamedMoment
from bvfs_server.services.sharing.access import Ref

_At = Annotated[str, Query(max_length=255)]

router = page_router()


@router.get("/past/{path:path}")
def past(
    visit: TheVisit,
    ref: TheRef,
    paging: ThePaging,
    at: _At = "",
    time: str = "",
    zone: str = "",
) -> Response:
    """A typed time leads to an address that means the same moment to everyone."""
    server, caller = visit.server, visit.caller
    is_file = past_trees.now_at(server, caller, ref).is_file
    picking = {"typed": time, "is_file": is_file, "choices": [], "refusal": ""}
    try:
        if at:
            return _as_it_was(visit, ref, past_trees.resolve(server, caller, at), paging)
        choices = local_times.instants(time, zone) if time else []
    except BvfsError as error:
        if failures.may_pass(error):
            raise
        picking["refusal"] = wording.sentence(error)
        response = visit.page_about(ref.path, "moment.html", **picking)
        response.status_code = failures.status_of(error)
        return response
    if len(choices) == 1:
        return RedirectResponse(visit.address("past", ref.path, at=choices[0]), 303)
    return visit.page_about(ref.path, "moment.html", **picking | {"choices": choices})


def _as_it_was(visit: PageVisit, ref: Ref, named: NamedMoment, paging: Paging) -> Response:
    server, caller, preview = visit.server, visit.caller, None
    place = past_trees.place(server, caller, ref, named.moment, paging)
    is_kept = place.node and place.node.is_file and not place.erased
    if is_kept and (found := past_trees.download(server, caller, ref, named.moment)):
        parts_at = partial(visit.address, "past-download", at=named.at)
        preview = previews.of(server, found, parts_at, partial(visit.address, "past", at=named.at))
    return _page(visit, ref, named, "past.html", place=place, preview=preview)


@router.get("/past-download/{path:path}")
def download(visit: TheVisit, ref: TheRef, at: _At, part: str = "") -> Response:
    server, caller = visit.server, visit.caller
    moment = past_trees.resolve(server, caller, at).moment
    if found := past_trees.download(server, caller, ref, moment):
        if part:
            return previews.send(visit.request, server, found, part)
        return downloads.send(visit.request, server, found)
    if part:  # A picture in Markdown may name a folder.
        raise NotFound("such preview")
    with past_trees.by_name(ref.path):
        return downloads.send_zip(visit.request, server, caller, ref, ref.path, at=moment)


@router.get("/since/{path:path}")
def since(visit: TheVisit, ref: TheRef, at: _At, cursor: str = "") -> Response:
    server, caller = visit.server, visit.caller
    named = past_trees.resolve(server, caller, at)
    page, following = past_trees.changes_since(
        server, caller, ref, named.moment, cursor, comparing.FILES_A_PAGE
    )
    changes = comparing.shown_changes(server, caller, page)
    return _page(visit, ref, named, "since.html", changes=changes, next=following)


@router.get("/go-back/{path:path}")
def ask_to_go_back(visit: TheVisit, ref: TheRef, at: _At) -> Response:
    named = past_trees.resolve(visit.server, visit.caller, at)
    rewind = past_trees.restore(visit.server, visit.caller, ref, named.moment, dry_run=True)
    return _page(visit, ref, named, "go_back.html", rewind=rewind)


@router.post("/go-back/{path:path}", dependencies=PROVED)
def go_back(
    visit: TheVisit, ref: TheRef, at: Annotated[str, Form()], seen: Annotated[str, Form()] = ""
) -> Response:
    server, caller = visit.server, visit.caller
    named = past_trees.resolve(server, caller, at)
    done = past_trees.restore(server, caller, ref, named.moment, seen=seen)
    is_there = past_trees.now_at(server, caller, ref).node is not None
    address = visit.address("files", ref.path if is_there else paths.split(ref.path)[0])
    what = quoted_name(ref.path) if ref.path else "all files"
    counts = {
        "Left as they are, since their past was erased": len(done.passed_over),
        "Left as they are, since git keeps its own past": len(done.repositories),
    }
    left = [f"{what}: {count:,}" for what, count in counts.items() if count]
    if done.is_empty:
        rest = "all else" if left else "it"
        text = f"Nothing was restored: {rest} is as it was then already."
        return visit.done(address, text, lines=left)
    then = f"the snapshot {quoted(named.snapshot)}" if named.snapshot else "that moment"
    text = f"Restored {what} to {then}." if is_there else f"Moved {what} to the trash."
    return visit.done(address, text, undo=True, lines=left)


def _page(
    visit: PageVisit, ref: Ref, named: NamedMoment, template: str, **values: object
) -> Response:
    now = past_trees.now_at(visit.server, visit.caller, ref)
    return visit.page_about(ref.path, template, named=named, now=now, **values)
