"""The Files service, on activities: the timeline, and what one of them changed."""

import errno
from collections.abc import Callable, Iterable
from functools import cache, partial
from itertools import islice
from math import inf
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activity_order, footprints
from bvfs.content.reader import same_bytes
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, ROOT
from bvfs.namespace import paths
from bvfs.namespace.history import effects, timeline
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.history.diff import Difference
from bvfs.namespace.history.tallies import Tallies, Tally
from bvfs.namespace.history.timeline import Counting, TimelineEntry
from bvfs.namespace.scratch import skip_nothing
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Misuse
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import devices
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import edits
from bvfs_server.services.files.comparing import paged
from bvfs_server.services.files.gists import Gist, gist_of
from bvfs_server.services.files.history import locate_ever
from bvfs_server.services.pages import DEFAULT_ITEMS, ListPage, T, page_of, page_start
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, authorise, locate

_BUDGET = 25_000  # Changes that one page of a reader's timeline counts in all.
_FEW = 200  # An activity with fewer is always counted.


class ActivityFilters(NamedTuple):
    """Those of `bvfs timeline`."""

    everything: bool = False
    since: str | None = None
    until: str | None = None
    author: str | None = None
    program: str | None = None


class ToldActivity(NamedTuple):
    """An activity at a path, for a reader."""

    by: Activity
    time: int  # Of its last change.
    device: str  # Its name. Empty for a request.
    gist: Gist
    undone_by: int | None
    goes_further: bool  # It changed files outside the path too.
    is_incomplete: bool  # Some of its files were erased.
    is_counted: bool  # If not, it may go further all the same.


class _Telling(Counting):
    """It keeps the latest effect that it counted, so that telling of it reads nothing again."""

    def __init__(
        self, server: Server, caller: Caller, session: DbSession, budget: float = inf
    ) -> None:
        self._session, rows = session, Rows(session)
        stream = server.reader_of(caller.tenant, rows).stream
        super().__init__(rows, tenant_config.read(rows).scratch, stream)
        self._times, self._budget = Timeline(rows), budget

    def tally(self, activity: int, top: bytes, everything: bool) -> Tally:
        if (size := activity_order.size(self._rows, activity)) >= _FEW:
            if self._lies_elsewhere(activity, top, size):
                return Tally()
            if size <= self._budget:
                self._budget -= size
            elif glanced := self._glance(activity, top, everything, size):
                return glanced
        return super().tally(activity, top, everything)

    def in_full(self, activity: int, top: bytes) -> Tally:
        return super().tally(activity, top, False)

    def _tallies(self, activity: int, since: int = 1) -> Tallies:
        self._effect = effects.Effect(self._rows, activity, since)
        self._latest = Tallies(self._rows, self._effect, self._skip, self._stream)
        return self._latest

    def told(self, top: bytes, tally: Tally) -> ToldActivity:
        by, last = self._effect.activity, self._times.dated(self._rows.change(self._effect.last))
        found = devices.find(self._session, [last.device]) if last.device else {}
        is_counted = not tally.uncounted
        return ToldActivity(
            by,
            last.time,
            found[last.device].name if found else "",
            gist_of(self._rows, self._effect, top, tally),
            timeline.undone_by(self._rows, by.id),
            is_counted and top != b"/" and self._latest.at(b"/", False).files > tally.files,
            self._effect.is_incomplete,
            is_counted,
        )


def listed(
    server: Server,
    caller: Caller,
    ref: Ref,
    filters: ActivityFilters,
    cursor: str = "",
    limit: int = DEFAULT_ITEMS,
) -> ListPage[TimelineEntry]:
    """Newest first."""
    return _page(server, caller, ref, filters, cursor, limit, lambda entry, *_: entry)


def told(
    server: Server, caller: Caller, ref: Ref, filters: ActivityFilters, cursor: str, limit: int
) -> ListPage[ToldActivity]:
    """The same, for a reader, who would not wait for the largest activities to be counted."""

    def shape(entry: TimelineEntry, telling: _Telling, top: bytes) -> ToldActivity:
        return telling.told(top, entry.tally)

    return _page(server, caller, ref, filters, cursor, limit, shape, _BUDGET)


def _page(
    server: Server,
    caller: Caller,
    ref: Ref,
    filters: ActivityFilters,
    cursor: str,
    limit: int,
    shape: Callable[[TimelineEntry, _Telling, bytes], T],
    budget: float = inf,
) -> ListPage[T]:
    start = page_start(cursor, limit)
    with server.pool.session(caller.tenant, steady=True) as session:
        rows, epoch = Rows(session), head_of(session).epoch.to_bytes(8)
        top = locate_ever(rows, caller, Right.PAST, ref).path
        before = int.from_bytes(start[8:]) if start else LIVE
        if start and (len(start) != 16 or not 0 < before < LIVE):
            raise Misuse("The cursor is not one of this list's", "Give the `next` of a page")
        if start and start[:8] != epoch:
            cause = "The cursor is from before the server was recovered"
            raise BvfsError(errno.ESTALE, cause, "Begin again at the first page")
        telling = _Telling(server, caller, session, budget)
        found = timeline.entries(rows, top, counting=telling, before=before, **filters._asdict())
        page = [
            (epoch + entry.rank.to_bytes(8), shape(entry, telling, top))
            for entry in islice(found, limit + 1)
        ]
    return page_of(page, limit)


def is_huge(rows: Rows, activity: int) -> bool:
    """Whether it is surely of more items than one request may undo. It does not read them.

    Its number of changes cannot tell alone, since they may all be saves of one file.
    """
    if activity_order.size(rows, activity) <= edits.TREE_ITEMS:
        return False
    first, last = activity_order.bounds(rows, activity)
    return footprints.has_more_files(rows, activity, first, last, edits.TREE_ITEMS)


def one(server: Server, caller: Caller, activity: str, ref: Ref) -> ToldActivity:
    """The whole of a huge one gets only a glance."""
    with server.pool.session(caller.tenant, steady=True) as session:
        rows = Rows(session)
        top = locate(rows, caller, Right.PAST, ref).path
        telling, found = _Telling(server, caller, session, 0), effects.find(rows, activity)
        if top == b"/" and is_huge(rows, found):
            return telling.told(top, telling.tally(found, top, False))
        return telling.told(top, telling.in_full(found, top))


def changes(
    server: Server,
    caller: Caller,
    activity: str,
    ref: Ref,
    cursor: str = "",
    limit: int = DEFAULT_ITEMS,
    everything: bool = False,
) -> ListPage[Difference]:
    """Its net change to each file at or under a path. Scratch and `.git` only if `everything`."""
    with server.pool.reading(caller.tenant) as rows:
        top = locate_ever(rows, caller, Right.PAST, ref).path
        skip = skip_nothing if everything else tenant_config.scratch_of(rows).skip_below(top)
        same = partial(same_bytes, server.reader_of(caller.tenant, rows))
        found = effects.Effect(rows, effects.find(rows, activity)).differences(top, skip, same)
    return paged(top, found, cursor, limit)


def paths_now(
    server: Server, caller: Caller, activity: str, wanted: Iterable[bytes]
) -> dict[bytes, bytes]:
    """An undo knows a file by where its folder is now, which may have moved since the activity."""
    with server.pool.reading(caller.tenant) as rows:
        authorise(rows, caller, Right.PAST, ROOT)
        _, last = activity_order.bounds(rows, effects.find(rows, activity))

        @cache
        def moved(path: bytes) -> bytes:
            folder, name = paths.split(path)
            then = paths.find_known(rows, folder, last)
            now = paths.path_of(rows, then.id) if then else None
            return paths.join(now or moved(folder), name)

        return {path: moved(path) for path in wanted}
