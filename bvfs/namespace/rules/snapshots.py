"""The rules for snapshots: what may name one, and which of them thinning keeps."""

import errno
from collections.abc import Callable, Hashable
from datetime import datetime
from fnmatch import fnmatchcase
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import snapshots
from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import held_by
from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.operations import DropSnapshot, TakeSnapshot
from bvfs.model.records import Snapshot
from bvfs.model.text import is_printable, shown
from bvfs.model.units import SECOND
from bvfs.model.when import parse_when
from bvfs.namespace import paths
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.history.change_times import Timeline

_PERIODS: tuple[Callable[[datetime], Hashable], ...] = (
    lambda day: day.date(),
    lambda day: day.isocalendar()[:2],
    lambda day: (day.year, day.month),
    lambda day: day.year,
    lambda day: (day.date(), day.hour, day.fold),
)


class KeepRules(NamedTuple):
    """A snapshot stays if any of them keeps it."""

    daily: int = 0
    weekly: int = 0
    monthly: int = 0
    yearly: int = 0
    hourly: int = 0
    last: int = 0


def take(tx: Transaction, op: TakeSnapshot, _author: str) -> None:
    check_name(op.name)
    if snapshots.find(tx, op.name):
        cause = f"A snapshot named '{shown(op.name)}' already exists"
        raise PlainError(
            errno.EEXIST,
            cause,
            "Pick another name",
            hint="Pick another name, or `bvfs snapshot delete` it",
        )
    snapshots.add(tx, Snapshot(op.name, tx.seq, tx.time))
    tx.freeze()


def drop(tx: Transaction, op: DropSnapshot, _author: str) -> None:
    snapshots.remove(tx, require(tx, op.name).name)


def require(rows: Rows, name: str) -> Snapshot:
    if (snapshot := snapshots.find(rows, name)) is None:
        cause = f"There is no snapshot named '{shown(name)}'"
        raise PlainError(errno.ENOENT, cause, hint="List them with `bvfs snapshot list`")
    return snapshot


def check_name(name: str) -> None:
    """A name is also a folder in `.bvfs/snapshots`, and a WHEN."""
    if not is_printable(name):
        raise _bad_name(name, "it is not printable text")
    try:
        paths.check_name(name.encode())
    except BvfsError:
        raise _bad_name(name, "it could not be a folder's name") from None
    try:
        is_moment = parse_when(name, 0) is not None
    except BvfsError:
        is_moment = True
    if is_moment:
        raise _bad_name(name, "it reads as a time, an age or a change's number")


def dated(rows: Rows) -> list[Snapshot]:
    """Oldest first, with the times to show."""
    return list(map(Timeline(rows).dated, snapshots.every(rows)))


def to_thin(rows: Rows, glob: str, *counts: int) -> tuple[list[Snapshot], list[Snapshot]]:
    """Those that match, and those of them that go whether or not the clock has jumped."""
    timeline, ages = Timeline(rows), Ages(rows)
    # A run's hold would be the newest of its day, and soon be gone itself.
    lasting = (each for each in snapshots.every(rows) if held_by(each.name) is None)
    recorded = [each for each in lasting if fnmatchcase(each.name, glob)]
    matches = list(map(timeline.dated, recorded))
    certain = [each._replace(time=ages.without_jumps(each.seq, each.time)) for each in recorded]
    kept = {each.name for view in (matches, certain) for each in to_keep(view, *counts)}
    return matches, [each for each in matches if each.name not in kept]


def to_keep(candidates: list[Snapshot], *counts: int) -> set[Snapshot]:
    """The newest in each of the last so many local periods that have one. Weeks are ISO's.

    The counts are the fields of `KeepRules`.
    """
    *periods, last = KeepRules(*counts)
    newest_first = sorted(candidates, key=lambda snapshot: -snapshot.seq)
    kept = set(newest_first[:last])
    for count, period_of in zip(periods, _PERIODS, strict=True):
        newest: dict[Hashable, Snapshot] = {}
        for snapshot in newest_first:
            newest.setdefault(period_of(datetime.fromtimestamp(snapshot.time // SECOND)), snapshot)
        kept.update(list(newest.values())[:count])
    return kept


def _bad_name(name: str, reason: str) -> BvfsError:
    cause = f"'{shown(name)}' cannot name a snapshot: {reason}"
    return PlainError(errno.EINVAL, cause, "Pick a name like before-upgrade or daily-2024-03-31")
