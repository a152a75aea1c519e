"""From a WHEN to the seq that it means in this vault.

Where work was done offline, a time means a later seq than it does at other paths.

A mark names a moment of one device's work, whichever seq its server gives that. It is written like
a seq, and is larger than any: a time, whose low bits tell the device.
"""

import errno
from collections.abc import Iterator
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import PAGE_ROWS, Rows
from bvfs.catalog.tables import clocks, gaps, snapshots
from bvfs.model.clock import SLACK
from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.operations import Save, SetAttrs, SetXattr, decode, places_in
from bvfs.model.text import shown
from bvfs.model.units import DAY, format_time
from bvfs.model.when import AtSeq, parse_when
from bvfs.namespace import paths
from bvfs.namespace.history.change_times import Timeline

FIRST_MARK = 10**18
_DEVICES = 1 << 16


class Moment(NamedTuple):
    seq: int
    time: int
    is_time: bool = False  # Then it also has what was made offline by then: see `seqs_below`.

    def __str__(self) -> str:
        return f"@{self.seq} ({format_time(self.time)})"


def resolve(rows: Rows, when: str, now: int) -> Moment:
    """The latest change that `when` includes."""
    with rows.steady():
        moment = _resolve(rows, when, now + clocks.current_lag(rows))
        gaps.require_moment(rows, moment.seq, f"'{shown(when)}'")
        return moment


def _resolve(rows: Rows, when: str, now: int) -> Moment:
    timeline = Timeline(rows, now)
    if snapshot := snapshots.find(rows, when):
        return Moment(snapshot.seq, timeline.dated(snapshot).time)
    parsed, head = parse_when(when, now), rows.head()
    if parsed is None:
        raise PlainError(
            errno.ENOENT,
            f"'{shown(when)}' is neither a snapshot's name nor a time",
            hint="Give a name from `bvfs snapshot list`, or write it like @42, 10m, 3 days ago, "
            "yesterday 14:30 or 2024-03-31T14:30",
        )
    if isinstance(parsed, AtSeq):
        if FIRST_MARK <= parsed.seq <= timeline.may_reach + DAY:
            parsed = AtSeq(_seq_of_mark(rows, timeline, parsed.seq))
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
        raise PlainError(errno.ENOENT, cause, hint="Give a moment that has passed, or `now`")
    seq = timeline.seq_at(parsed.ns)
    if not seq:
        cause = f"'{shown(when)}' is before the vault began, at {format_time(timeline.time_of(1))}"
        raise PlainError(errno.ENOENT, cause, "Give a later moment")
    return Moment(seq, parsed.ns, is_time=True)


def did_not_exist(path: bytes, moment: object) -> BvfsError:
    cause = f"{shown(path)} did not exist at {moment}"
    return PlainError(errno.ENOENT, cause, hint="`bvfs log` shows when it did")


def mark_of(rows: Rows, seq: int) -> int:
    """The mark of a pending change. Times of saves lag, so the latest of many counts."""
    device = rows.change(seq).device
    recent = past.changes_between(rows, max(seq - PAGE_ROWS, 0), seq)
    time = max(decode(change.operation).time for change in recent if change.device == device)
    return max(time + _DEVICES, FIRST_MARK) // _DEVICES * _DEVICES + _device_number(device)


def _seq_of_mark(rows: Rows, timeline: Timeline, mark: int) -> int:
    """The seq before the first change that the device made after the mark."""
    head, earlier = rows.head(), timeline.seq_at(mark + clocks.current_lag(rows) - SLACK)
    for change in past.changes_between(rows, earlier, head):
        if (
            _device_number(change.device) == mark % _DEVICES
            and decode(change.operation).time > mark
        ):
            return max(change.seq - 1, 1)
    return head


def _device_number(device: bytes) -> int:
    return int.from_bytes(device) % _DEVICES


def seqs_below(rows: Rows, top: bytes, moment: Moment) -> dict[bytes, int]:
    """The seq for `top`, and for each path below it that has a later one. Folders come first."""
    late = _late_paths(rows, moment)
    found = {top: max([moment.seq, *(late.get(each, 0) for each in (top, *_above(top)))])}
    for path in sorted(late):
        if paths.below(top, path):
            nearest = next(found[each] for each in _above(path) if each in found)
            if late[path] > nearest:
                found[path] = late[path]
    return found


def moment_of(rows: Rows, path: bytes, moment: Moment) -> Moment:
    return Moment(seqs_below(rows, path, moment)[path], moment.time)


def _above(path: bytes) -> Iterator[bytes]:
    while path != b"/":
        yield (path := paths.split(path)[0])


def _late_paths(rows: Rows, moment: Moment) -> dict[bytes, int]:
    seqs = clocks.latecomers_made_by(rows, moment.time, moment.seq) if moment.is_time else []
    return {path: seq for seq in seqs for path in _changed_paths(rows, seq)}


def _changed_paths(rows: Rows, seq: int) -> Iterator[bytes]:
    op = decode(rows.change(seq).operation)
    places = places_in(op)
    if isinstance(op, Save | SetAttrs | SetXattr) and not rows.node(op.node).is_folder:
        places += ((entry.parent, entry.name) for entry in rows.entries_of(op.node, seq))
    for parent, name in places:
        if (folder := paths.path_of(rows, parent, seq)) is not None:
            yield paths.join(folder, name)
