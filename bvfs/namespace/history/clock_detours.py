"""Stretches in which a running machine's clock took several wrong values, and then came back.

No two of those jumps match, but together they come to nothing, and the readings measure each.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import clock_readings, clock_setbacks
from bvfs.model import clock
from bvfs.model.clock import SLACK, ClockReading


class Step(NamedTuple):
    """From one reading to the next."""

    seqs: range  # What was committed in between.
    earlier: ClockReading
    later: ClockReading
    jump: int | None


class Leg(NamedTuple):
    """A step of a detour, and the true times between which it lay."""

    step: Step
    error: int
    earliest: int
    latest: int

    def time_of(self, rows: Rows, seq: int) -> int:
        # Changes beside a jump may be from either side of it, so they share one time.
        recorded = clock_setbacks.time_of(rows, self.step.seqs[-1] if _jumps(self.step) else seq)
        return min(max(recorded - self.error, self.earliest), self.latest)


def steps(rows: Rows, now: int) -> list[Step]:
    """Oldest first, up to the present."""
    noted = [each[1:] for each in reversed(clock_readings.newest_first(rows))]
    noted.append((rows.head() + 1, clock.read()._replace(time=now)))
    return [
        Step(range(after + 1, upto + 1), earlier, later, later.jump_since(earlier))
        for (after, earlier), (upto, later) in pairwise(noted)
    ]


def legs(every: list[Step], gone_back: list[int]) -> Iterator[Leg]:
    """Only of detours that the journal took too: a replica's has its server's times."""
    for is_measured, run in groupby(every, lambda step: step.jump is not None):
        for detour in _detours(list(run)) if is_measured else ():
            if any(detour[0].seqs.start <= seq < detour[-1].seqs.stop for seq in gone_back):
                start, end = detour[0].earlier, detour[-1].later
                for step in detour:
                    lead = step.later.jump_since(start) or 0
                    error = 0 if step is detour[-1] else lead
                    earliest = start.time + step.earlier.uptime - start.uptime
                    latest = step.later.time - lead
                    yield Leg(step, error, min(earliest, end.time), min(latest, end.time))


def _detours(run: list[Step]) -> list[list[Step]]:
    """The outermost ones. A single jump and its undoing are left to `Timeline`."""
    found: list[range] = []
    departures: list[int] = []
    for index, step in enumerate(run):
        if not _jumps(step):
            continue
        for depth, first in enumerate(departures):
            if abs(step.later.jump_since(run[first].earlier) or 0) <= SLACK:
                del departures[depth:]
                found = [*(each for each in found if each.start < first), range(first, index + 1)]
                break
        else:
            departures.append(index)
    closed = [run[each.start : each.stop] for each in found]
    return [detour for detour in closed if sum(map(_jumps, detour)) > 2]


def _jumps(step: Step) -> bool:
    return abs(step.jump or 0) > SLACK
