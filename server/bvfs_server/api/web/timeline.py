"""The timeline, one activity's changes, and taking them back."""

from collections.abc import Callable
from contextlib import suppress
from typing import Annotated
from urllib.parse import unquote_to_bytes, urlsplit

from fastapi import Form, Response

from bvfs.model.activities import spelled
from bvfs.model.errors import AboutPath, BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history.diff import Difference
from bvfs_server.api import failures, wording
from bvfs_server.api.web import local_times
from bvfs_server.api.web.notices import shortened
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit, home_of
from bvfs_server.services.events import meter
from bvfs_server.services.files import activities, comparing, past_trees, undoing
from bvfs_server.services.pages import ListPage
from bvfs_server.services.sharing.access import Ref

_ACTIVITIES_A_PAGE = 30
_NOTHING_LEFT = "it was undone already, or all that is left is a folder that holds later work."
_OF_DELETED_PATHS = "timeline", "versions", "diff", "past", "since"

router = page_router()


@router.get("/timeline/{path:path}")
def timeline(
    visit: TheVisit,
    ref: TheRef,
    by: str = "",
    since: str = "",
    until: str = "",
    zone: str = "",
    cursor: str = "",
) -> Response:
    server, caller = visit.server, visit.caller
    filters = activities.ActivityFilters(
        since=local_times.day_start(since, zone) if since else None,
        until=local_times.day_end(until, zone) if until else None,
        author=by or None,
    )
    found, following = activities.told(server, caller, ref, filters, cursor, _ACTIVITIES_A_PAGE)
    return visit.page_about(
        ref.path,
        "timeline.html",
        activities=found,
        next=following,
        is_first=not cursor,
        asked={"by": by, "since": since, "until": until, "zone": zone},
        authors=meter.authors(server.pool, caller.tenant),
        is_file=past_trees.now_at(server, caller, ref).is_file,
    )


@router.get("/activity/{path:path}")
def activity_page(visit: TheVisit, ref: TheRef, id: str, cursor: str = "") -> Response:
    """The changes are those under the path. An undo is of all, unless it names one file."""
    server, caller = visit.server, visit.caller
    told = activities.one(server, caller, id, ref)
    page, following = (
        activities.changes(server, caller, id, ref, cursor, comparing.FILES_A_PAGE)
        if told.is_counted
        else ListPage[Difference]([], None)
    )
    ends = [path for each in page for path in (each.path, each.old_path)]
    outlook, obstacle = None, ""
    try:
        if told.undone_by is None:
            outlook = undoing.outlook(server, caller, id)
    except BvfsError as error:
        if failures.may_pass(error):
            raise
        obstacle = wording.sentence(error)
    return visit.page_about(
        ref.path,
        "activity.html",
        told=told,
        changes=comparing.shown_changes(server, caller, page),
        next=following,
        is_whole=not (cursor or following or told.goes_further),
        now=activities.paths_now(server, caller, id, ends),
        outlook=outlook,
        obstacle=obstacle,
        nothing_left=_NOTHING_LEFT,
    )


@router.post("/undo/{path:path}", dependencies=PROVED)
def undo(
    visit: TheVisit,
    ref: TheRef,
    activity: Annotated[str, Form()],
    only: Annotated[bool, Form()] = False,
    partly: Annotated[bool, Form()] = False,
) -> Response:
    """`only` takes back just the path. `partly` leaves the files that cannot go back."""
    server, caller = visit.server, visit.caller
    landing = _landing(visit, visit.back or visit.address("files", ref.path))
    try:
        done = undoing.undo(server, caller, activity, [ref] if only else [], lenient=partly)
    except (undoing.InConflict, AboutPath):  # The activity's page names the files.
        text = "Nothing was undone, because some of it cannot go back."
        return visit.done(visit.address("activity", id=activity), text, is_error=True)
    left = shortened([f"Left as it is: {shown(path[1:])}" for path in done.left])
    left += ["Some of its files were erased for good, and cannot return."] * done.is_incomplete
    if done.undo is None:
        why = "none of it can go back." if left else _NOTHING_LEFT
        return visit.done(landing(), f"Nothing was undone: {why}", lines=left, is_error=True)
    gist = activities.one(server, caller, spelled(done.undo), Ref()).gist
    names = shortened([shown(each.path[1:]) for each in done.changes]) if gist.names else []
    text = f"Undone{' in part' if only or left else ''}. {gist.sentence}."
    return visit.done(landing(), text, undo=True, lines=names + left)


def _landing(visit: PageVisit, address: str) -> Callable[[], str]:
    """Call it before a change, and its result after. The address follows what the page showed."""
    server, caller = visit.server, visit.caller
    page, _, rest = urlsplit(address).path.removeprefix(home_of(visit.request))[1:].partition("/")
    path, node = b"/" + unquote_to_bytes(rest).strip(b"/"), None
    with suppress(BvfsError):  # Not every address ends in a path.
        node = past_trees.now_at(server, caller, Ref(path=path)).node

    def afterwards() -> str:
        now = past_trees.whereabouts(server, caller, node.id, path) if node else path
        if now == path or page == "activity":
            return address
        if paths.below(now, path) is None:
            return visit.address(page if page == "timeline" else "files", now)
        return address if page in _OF_DELETED_PATHS else visit.address("files", now)

    return afterwards
