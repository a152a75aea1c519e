"""From a WHEN to the seq that it means in this vault."""

import errno
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import clock_lag, snapshots
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.model.units import DAY, format_time
from bvfs.model.when import AtSeq, parse_when
from bvfs.namespace.history import marks
from bvfs.namespace.history.change_times import Timeline


class Moment(NamedTuple):
    seq: int
    time: int
    is_time: bool = False  # Then it also has what was made offline by then: see `late_paths`.

    def __str__(self) -> str:
        return f"@{self.seq} ({format_time(self.time)})"


def resolve(rows: Rows, when: str, now: int) -> Moment:
    """The latest change that `when` includes."""
    with rows.steady():
        return _resolve(rows, when, now + clock_lag.of(rows))


def _resolve(rows: Rows, when: str, now: int) -> Moment:
    timeline = Timeline(rows, now)
    if snapshot := snapshots.find(rows, when):
        return Moment(snapshot.seq, timeline.dated(snapshot).time)
    parsed, head = parse_when(when, now), rows.head()
    if parsed is None:
        raise BvfsError(
            errno.ENOENT,
            f"'{shown(when)}' is neither a snapshot's name nor a time",
            "Give a name from `bvfs snapshot list`, or write it like @42, 10m, 3 days ago, "
            "yesterday 14:30 or 2024-03-31T14:30",
        )
    if isinstance(parsed, AtSeq):
        if marks.FIRST <= parsed.seq <= timeline.may_reach + DAY:
            parsed = AtSeq(marks.seq_of(rows, timeline, parsed.seq))
        if not 1 <= parsed.seq <= head:
            cause = f"There is no change @{parsed.seq}: this vault has @1 to @{head}"
            raise BvfsError(errno.ENOENT, cause, "Find a change's seq with `bvfs log`")
        return Moment(parsed.seq, timeline.dated(rows.change(parsed.seq)).time)
    if parsed.ns == now:
        return Moment(head, now)
    if not timeline.in_doubt_from <= parsed.ns <= now:
        latest = timeline.may_reach
        if latest > now and parse_when(when, latest) == parsed:  # It means what `log` shows.
            now, timeline = latest, Timeline(rows, latest)
    if parsed.ns > max(now, timeline.time_of(head)):
        cause = f"'{shown(when)}' is in the future: it means {format_time(parsed.ns)}"
        raise BvfsError(errno.ENOENT, cause, "Give a moment that has passed, or `now`")
    seq = timeline.seq_at(parsed.ns)
    if not seq:
        cause = f"'{shown(when)}' is before the vault began, at {format_time(timeline.time_of(1))}"
        raise BvfsError(errno.ENOENT, cause, "Give a later moment")
    return Moment(seq, parsed.ns, is_time=True)


def did_not_exist(path: bytes, moment: object) -> BvfsError:
    cause = f"{shown(path)} did not exist at {moment}"
    return BvfsError(errno.ENOENT, cause, "`bvfs log` shows when it did")
