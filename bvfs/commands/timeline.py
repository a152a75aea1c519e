"""A vault's timeline, and what one activity changed, through a session."""

import errno
from collections.abc import Generator
from contextlib import closing
from datetime import date, datetime
from functools import partial
from hashlib import blake2b
from itertools import islice

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities, activity_order, counters, journal
from bvfs.catalog.tables.journal import Tear
from bvfs.commands.held_bytes import held_bytes
from bvfs.content.reader import same_bytes
from bvfs.control.session import Session
from bvfs.folder.tally_cache import TallyCache
from bvfs.model.activities import SHORT_DIGITS, Activity, spelled
from bvfs.model.errors import BvfsError
from bvfs.model.packing import to_bytes
from bvfs.model.text import shown
from bvfs.model.units import SECOND, format_time
from bvfs.namespace import paths
from bvfs.namespace.history import timeline
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.history.diff import Difference
from bvfs.namespace.history.effects import Effect
from bvfs.namespace.history.tallies import Tally
from bvfs.namespace.history.timeline import Counting, TimelineEntry
from bvfs.namespace.scratch import in_force

INCOMPLETE = "Some of the files that it changed were erased, and are gone for good"
_WORTH_KEEPING = 200  # Changes. Counting fewer takes a few milliseconds.
_BUDGET = 4500  # Changes that a quick look counts in all.
_COUNTED_AHEAD = 200  # Activities.


class _KeptCounting(Counting):
    def __init__(self, session: Session, cache: TallyCache, budget: int | None = None) -> None:
        patterns = in_force(session.settings.scratch)
        super().__init__(session.rows, patterns, partial(held_bytes, session))
        self._cache, self._budget = cache, budget

    def tally(self, activity: int, top: bytes, everything: bool) -> Tally:
        first, last = activity_order.bounds(self._rows, activity)
        # A replica's rebase gives an activity other seqs, and perhaps another effect.
        facts = first, last, self._rows.change(last).operation, self._scratch
        # A count that ran beside a purge may have been kept after it, and has the purged names.
        is_torn = journal.worst_tear(self._rows, activity) > Tear.SCRATCH
        erasures = counters.value(self._rows, counters.ERASURES) if is_torn else 0
        key = blake2b(to_bytes((facts, erasures)), digest_size=16).digest()
        if (kept := self._cache.find(activity, key, top, everything)) is not None:
            return kept
        size = activity_order.size(self._rows, activity)
        is_large = size >= _WORTH_KEEPING
        if is_large and self._budget is not None:
            if size <= self._budget:  # Keeping takes as long again, so it is left for later.
                self._budget -= size
                return super().tally(activity, top, everything)
            if glanced := self._glance(activity, top, everything, size):
                return glanced
        if is_large and self._lies_elsewhere(activity, top, size):
            return Tally()
        tallies = self._tallies(activity)
        tally = tallies.at(top, everything)
        if tallies.work >= _WORTH_KEEPING and self._cache.has_room():
            self._cache.keep(activity, last, key, tallies.at_every_path())
        return tally


def entries_of(
    session: Session,
    top: bytes,
    *,
    everything: bool = False,
    since: str | None = None,
    until: str | None = None,
    author: str | None = None,
    program: str | None = None,
    quickly: bool = False,
) -> Generator[TimelineEntry, None, None]:
    """Newest first. Take them while the session's rows are steady.

    `quickly` leaves a large activity uncounted, if its last changes show that it belongs here.
    """
    with closing(TallyCache(session.folder.tallies)) as cache:
        yield from timeline.entries(
            session.rows,
            top,
            everything=everything,
            since=since,
            until=until,
            author=author,
            program=program,
            counting=_KeptCounting(session, cache, _BUDGET if quickly else None),
        )


def count_ahead(session: Session) -> None:
    """Count the latest large activities now, so that nobody waits for it later."""
    rows = session.rows
    with closing(TallyCache(session.folder.tallies)) as cache:
        counting = _KeptCounting(session, cache)
        for activity in list(
            islice(activity_order.latest_first(rows, rows.head()), _COUNTED_AHEAD)
        ):
            with rows.steady():
                if journal.worst_tear(rows, activity) is not Tear.BLURRED:
                    counting.tally(activity, b"/", False)


def shown_by(
    session: Session, activity: int, top: bytes, everything: bool
) -> tuple[list[Difference], int]:
    """What an activity changed below `top`, and how many more files in scratch and `.git`."""
    effect = Effect(session.rows, activity)
    skip = session.skip_below(top, everything)
    found = effect.differences(top, skip, partial(same_bytes, session.reader))
    return [
        d._replace(path=paths.relative(top, d.path), old_path=paths.relative(top, d.old_path))
        for d in found
    ], effect.left_out(top, skip)


def require_patch(session: Session, activity: int, differences: list[Difference]) -> None:
    """Refuse a patch that would lack a side."""
    for path, _, old, new, _ in differences:
        moved = old and new and (old.id, old.version) == (new.id, new.version)
        if not moved and any(n and session.rows.kept_content(n) is None for n in (old, new)):
            cause = (
                f"Activity {short(activity)} has no patch: a version of {shown(path)} was pruned"
            )
            raise BvfsError(
                errno.ENODATA, cause, "Give --summary to list the files that it changed"
            )


def short(activity: int) -> str:
    return spelled(activity)[:SHORT_DIGITS]


def title_of(by: Activity) -> str:
    """Its program, and the name that it was given."""
    return (shown(by.program) or "-") + (f" ({shown(by.name)})" if by.name else "")


def heading_of(rows: Rows, activity: int) -> str:
    last = activity_order.bounds(rows, activity)[1]
    by, time = activities.at(rows, last), Timeline(rows).dated(rows.change(last)).time
    who = f"{title_of(by)}, by {shown(by.author)}"
    lack = f". {INCOMPLETE}" if journal.worst_tear(rows, activity) > Tear.SCRATCH else ""
    return f"Activity {spelled(activity)}: {who}, {format_time(time)}{lack}"


def cells_of(entry: TimelineEntry, most_names: int | None = None) -> list[str]:
    """Its id, when, who, which program, how many files, and what more there is to say."""
    by, tally = entry.activity, entry.tally
    files = f"{tally.files:,} file{'' if tally.files == 1 else 's'}" if tally.files else "-"
    if tally.uncounted:
        files = f"{tally.uncounted:,}+ changes"
    names = [shown(name) for name in tally.names[:most_names]]
    names += ["..."] * (max(tally.files + tally.uncounted, len(tally.names)) > len(names))
    notes = [f"[undoes {short(by.undoes)}]"] if by.undoes is not None else []
    notes += ["[incomplete]"] * entry.is_incomplete
    notes += ["[undone]"] * (entry.undone_by is not None)
    rest = " ".join([*notes, ", ".join(names)])
    return [short(by.id), _when(entry.end), shown(by.author), title_of(by), files, rest]


def line_of(entry: TimelineEntry) -> str:
    return "  ".join(cells_of(entry))


def _when(time: int) -> str:
    """In local time, and as a WHEN that means the end of that second."""
    moment = datetime.fromtimestamp(time // SECOND)
    return f"{moment:%H:%M:%S}" if moment.date() == date.today() else f"{moment:%Y-%m-%d %H:%M:%S}"
