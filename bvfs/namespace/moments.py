"""From a WHEN to the seq that it means in this vault."""

import errno
from bisect import bisect_right
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.model.units import DAY, format_time
from bvfs.model.when import AtSeq, parse_when
from bvfs.namespace import marks, snapshots


class Moment(NamedTuple):
    seq: int
    time: int

    def __str__(self) -> str:
        return f"@{self.seq} ({format_time(self.time)})"


def resolve(rows: Rows, when: str, now: int) -> Moment:
    """The latest change that `when` includes."""
    if snapshot := snapshots.find(rows, when):
        return Moment(snapshot.seq, snapshot.time)
    parsed, head = parse_when(when, now), rows.head()
    if parsed is None:
        raise BvfsError(
            errno.ENOENT,
            f"'{shown(when)}' is neither a snapshot's name nor a time",
            "Give a name from `bvfs snapshot list`, or write it like @42, 10m, 3 days ago, "
            "yesterday 14:30 or 2024-03-31T14:30",
        )
    if isinstance(parsed, AtSeq):
        if marks.FIRST <= parsed.seq <= now + DAY:
            parsed = AtSeq(marks.seq_of(rows, parsed.seq))
        if not 1 <= parsed.seq <= head:
            cause = f"There is no change @{parsed.seq}: this vault has @1 to @{head}"
            raise BvfsError(errno.ENOENT, cause, "Find a change's seq with `bvfs log`")
        return Moment(parsed.seq, rows.change(parsed.seq).time)
    if parsed.ns > max(now, rows.change(head).time):
        cause = f"'{shown(when)}' is in the future: it means {format_time(parsed.ns)}"
        raise BvfsError(errno.ENOENT, cause, "Give a moment that has passed, or `now`")
    seq = bisect_right(range(1, head + 1), parsed.ns, key=lambda seq: rows.change(seq).time)
    if not seq:
        cause = f"'{shown(when)}' is before the vault began, at {format_time(rows.change(1).time)}"
        raise BvfsError(errno.ENOENT, cause, "Give a later moment")
    return Moment(seq, parsed.ns)


def did_not_exist(path: bytes, moment: object) -> BvfsError:
    cause = f"{shown(path)} did not exist at {moment}"
    return BvfsError(errno.ENOENT, cause, "`bvfs log` shows when it did")
