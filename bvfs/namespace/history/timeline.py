"""The activities that changed something below a path, newest first."""

import time
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities, activity_order, clocks, footprints, journal, snapshots
from bvfs.catalog.tables.journal import Tear
from bvfs.model.activities import Activity, spelled
from bvfs.model.ids import LIVE, ROOT
from bvfs.model.units import LARGEST, format_time
from bvfs.model.when import AtTime, parse_when
from bvfs.namespace import paths
from bvfs.namespace.groups import Stream
from bvfs.namespace.history import moments
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.history.effects import Effect
from bvfs.namespace.history.tallies import Tallies, Tally
from bvfs.namespace.scratch import Scratch, Skip

_FIRST_LOOK = 40  # Activities, before the rows below a path are tried again as a short cut.
_ROWS_A_LOOK = 100  # As many rows cost as much as a look at one small activity.

_GLANCE = 20  # The last changes of a larger activity, which give a few of its names.
_ROWS_A_CHANGE = 10  # Reading so many rows takes far less than counting one change.


class TimelineEntry(NamedTuple):
    activity: Activity
    device: bytes
    start: int
    end: int
    first: int  # The seqs of its first and last change.
    last: int
    undone_by: int | None
    tally: Tally
    rank: int  # It falls from each entry of a list to the next.
    is_incomplete: bool  # Whether some of its files are forgotten.


class Counting:
    """Works out tallies. A subclass may keep those that took long."""

    def __init__(
        self, rows: Rows, scratch: Iterable[str] | None = None, stream: Stream | None = None
    ) -> None:
        self._rows, self._scratch, self._stream = rows, scratch, stream
        self._touching: dict[bytes, list[int]] = {}
        self._rows_tried = 0

    def tally(self, activity: int, top: bytes, everything: bool) -> Tally:
        return self._tallies(activity).at(top, everything)

    def _tallies(self, activity: int, since: int = 1) -> Tallies:
        effect = Effect(self._rows, activity, since)
        return Tallies(self._rows, effect, self._skip, self._stream)

    def _glance(self, activity: int, top: bytes, everything: bool, size: int) -> Tally | None:
        """With no counts, if the last of its `size` changes show that it belongs to `top`."""
        first, last = activity_order.bounds(self._rows, activity)
        names = self._tallies(activity, last - _GLANCE).lasting_names(top, everything, first - 1)
        return Tally(names=names, uncounted=size) if names else None

    def _lies_elsewhere(self, activity: int, top: bytes, size: int) -> bool:
        """Whether the rows below `top` show that it changed none, for less than a count costs."""
        first, last = activity_order.bounds(self._rows, activity)
        most_rows = size * _ROWS_A_CHANGE
        if top != b"/" and top not in self._touching and most_rows > 2 * self._rows_tried:
            self._rows_tried = most_rows
            if (found := seqs_touching(self._rows, top, most_rows)) is not None:
                self._touching[top] = sorted(found)
        seqs = self._touching.get(top)
        return seqs is not None and bisect_left(seqs, first) == bisect_right(seqs, last)

    @cached_property
    def _skip(self) -> Skip:
        return Scratch(self._rows, self._scratch).skip_below(b"/")


def entries(
    rows: Rows,
    top: bytes = b"/",
    *,
    scratch: Iterable[str] | None = None,
    everything: bool = False,
    since: str | None = None,
    until: str | None = None,
    author: str | None = None,
    program: str | None = None,
    counting: Counting | None = None,
    before: int = LIVE,
) -> Iterator[TimelineEntry]:
    """Take them while the rows are steady. `since` and `until` are WHENs.

    Without `everything`, it passes over scratch, and over refreshes of git's index. To go on
    after an entry, give its rank as `before`.
    """
    counting, times = counting or Counting(rows, scratch), Timeline(rows)
    after, upto = _limit(rows, since, is_start=True), _limit(rows, until, is_start=False)
    earliest = after.ns if isinstance(after, AtTime) else -LARGEST
    latest = upto.ns if isinstance(upto, AtTime) else LARGEST
    newest = _last_seq(rows, times, upto)
    for found in _candidates(rows, top, min(newest, before - 1)):
        if (rank := activity_order.last_turn(rows, found, newest)) >= before:
            continue
        first, last = activity_order.bounds(rows, found)
        start, end = (times.dated(rows.change(seq)) for seq in (first, last))
        # Offline work is older than its place in the journal, so only the journal's time ends this.
        if (
            last <= after
            if isinstance(after, int)
            else max(times.time_of(last), end.time) < earliest
        ):
            if upto is None:  # Otherwise they come by their last change up to there.
                return
            continue
        if (tear := journal.worst_tear(rows, found)) is Tear.BLURRED:
            continue
        by = activities.at(rows, last)
        if author not in (None, by.author) or program not in (None, by.program):
            continue
        if end.time < earliest or start.time > latest:
            continue
        if (tally := counting.tally(found, top, everything)).names:
            span = min(start.time, end.time), end.time, first, last
            undo = undone_by(rows, found)
            yield TimelineEntry(by, end.device, *span, undo, tally, rank, tear > Tear.SCRATCH)


def undone_by(rows: Rows, activity: int) -> int | None:
    """The latest whole undo of it that has not been undone in turn.

    An undo is not whole if the activity went on afterwards.
    """
    _, last = activity_order.bounds(rows, activity)
    found, seen = [(last, activity, activity)], {activity}
    for seq, undone, _ in found:
        later = [each for each in activity_order.undos_of(rows, undone) if each[0] > seq]
        found += [(*each, undone) for each in later if each[1] not in seen]
        seen.update(undo for _, undo in later)
    standing: dict[int, int] = {}
    for _, undo, undone in sorted(found[1:], reverse=True):
        if undo not in standing:
            standing.setdefault(undone, undo)
    return standing.get(activity)


def fields_of(entry: TimelineEntry) -> dict[str, Any]:
    by, tally = entry.activity, entry.tally
    return {
        "id": spelled(by.id),
        "program": by.program,
        "name": by.name,
        "author": by.author,
        "device": entry.device.hex(),
        "start": format_time(entry.start, exact=True),
        "end": format_time(entry.end, exact=True),
        "added": tally.added,
        "modified": tally.modified,
        "deleted": tally.deleted,
        "renamed": tally.renamed,
        "paths": list(tally.names),
        "undoes": None if by.undoes is None else spelled(by.undoes),
        "undone_by": None if entry.undone_by is None else spelled(entry.undone_by),
        "incomplete": entry.is_incomplete,
    }


def _limit(rows: Rows, when: str | None, *, is_start: bool) -> AtTime | int | None:
    """A time, which may lie before the vault began, or the seq of a snapshot or a change."""
    if when is None:
        return None
    now = time.time_ns()
    if not snapshots.find(rows, when):
        parsed = parse_when(when, now + clocks.current_lag(rows), start=is_start)
        if isinstance(parsed, AtTime):
            return AtTime(max(-LARGEST, min(parsed.ns, LARGEST)))  # A catalog's column holds it.
    return moments.resolve(rows, when, now).seq


def _last_seq(rows: Rows, times: Timeline, upto: AtTime | int | None) -> int:
    if not isinstance(upto, AtTime):
        return upto or rows.head()
    seq = times.seq_at(upto.ns)
    return max([seq, *clocks.latecomers_made_by(rows, upto.ns, seq)])


def _candidates(rows: Rows, top: bytes, upto: int) -> Iterator[int]:
    """Every activity that may have changed `top`, latest first.

    Looking at each activity is quick for a busy path, and reading the rows below it is quick for a
    small one. The two take turns, each with more room than the last, until one has the answer.
    """
    every, seen, looks = activity_order.latest_first(rows, upto), set[int](), _FIRST_LOOK
    while top != b"/":
        if (seqs := seqs_touching(rows, top, looks * _ROWS_A_LOOK)) is not None:
            every = (each for each in activity_order.with_changes(rows, seqs, upto))
            break
        some = list(islice(every, looks))
        yield from some
        if len(some) < looks:
            return
        seen.update(some)
        looks *= 4
    yield from (activity for activity in every if activity not in seen)


def seqs_touching(rows: Rows, top: bytes, most: int) -> set[int] | None:
    """A seq of each stretch that changed a path or moved a folder above it. None if too many."""
    seqs: set[int] = set()
    folders, names = {ROOT}, paths.parts(top)
    for depth, name in enumerate(names, 1):
        holders = []
        for folder in folders:
            holders += (held := past.holders(rows, folder, name, most + 1))
            below = (
                footprints.seqs_below(rows, folder, name, most + 1) if depth == len(names) else []
            )
            seqs.update(below)
            if (most := most - 1 - len(held) - len(below)) < 0:
                return None
        folders = {entry.node for entry in holders}
        seqs.update(seq for entry in holders for seq in (entry.since, entry.until) if seq < LIVE)
    return seqs
