"""What is certainly at least so old. All that erases by age asks here, and never the wall clock.

Time has passed as far as a witness says so: the machine's uptime, within one boot, and between
boots a clock that a time server had set at both ends. Pauses that have no witness count too, all
but the longest, since that one may be a jump.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import clocks
from bvfs.model import clock
from bvfs.model.clock import SLACK, ClockReading
from bvfs.namespace.history.change_times import Timeline

_STEPS = 50  # Through the part of the journal that is older than every reading.


class _Point(NamedTuple):
    seq: int
    time: int  # What the clock showed.
    age: int  # At least.


class Ages:
    def __init__(self, rows: Rows) -> None:
        noted, head = clocks.readings_newest_first(rows), rows.head()
        self._rows, self.now = rows, clock.read()  # Last, so that it is after all that they hold.
        self._points = [_Point(head, self.now.time, 0), *_aged(noted, self.now)]

    def old_seq(self, age: int) -> int:
        """Every change up to this seq is at least so old. It is 0 if none is."""
        return self._back_to(age)[-1].seq

    def old_time(self, age: int) -> int:
        """What the clock stamped up to this time, beside a reading, is at least so old."""
        return min(point.time + point.age - age for point in self._back_to(age))

    def without_jumps(self, seq: int, time: int) -> int:
        """A change's time, had the clock made no step since the vault began that lacks proof."""
        steps = (
            (later.time - earlier.time) - (earlier.age - later.age)
            for later, earlier in pairwise(self._points)
            if earlier.seq < seq
        )
        return time - sum(step for step in steps if abs(step) > SLACK)

    def _back_to(self, age: int) -> list[_Point]:
        """The points up to the first that is old enough, or else up to the vault's beginning."""
        for index, point in enumerate(self._points):
            if point.age >= age:
                return self._points[: index + 1]
        points, timeline = [*self._points], Timeline(self._rows, self.now.time)
        seq, time, known = points[-1]
        start = reached = timeline.time_of(seq) if seq else time
        longest, step = 0, max((age - known) // _STEPS, 1)
        while seq and points[-1].age < age:
            seq = min(timeline.seq_at(reached - step), seq - 1)
            earlier = timeline.time_of(seq) if seq else reached
            longest, reached = max(longest, reached - earlier), earlier
            points.append(_Point(seq, time - (start - reached), known + start - reached - longest))
        return points


def _aged(noted: list[clocks.Noted], now: ClockReading) -> Iterator[_Point]:
    by_boot, following = {now.boot: (now, 0)}, now
    synced = now if now.synced else None  # A later reading, and the present by its clock.
    present = now.time
    age = jumped = longest = 0
    for _, seq, reading in noted:
        if (jump := following.jump_since(reading)) is None:
            longest = max(longest, following.time - reading.time)
        elif jump > SLACK:
            jumped += jump
        age = max(age, now.time - reading.time - jumped - longest - SLACK)
        if reading.boot in by_boot:
            later, its_age = by_boot[reading.boot]
            age = max(age, its_age + _between(reading, later))
        if reading.synced:
            if synced and synced.boot != reading.boot:
                age = max(age, present - reading.time)
            is_same_boot = synced is not None and synced.boot == reading.boot
            present = min(present, reading.time + age) if is_same_boot else reading.time + age
            synced = reading
        by_boot[reading.boot], following = (reading, age), reading
        yield _Point(seq, reading.time, age)


def _between(earlier: ClockReading, later: ClockReading) -> int:
    """A container may count its uptime from another start, so the wall clock has to agree."""
    passed, shown = later.uptime - earlier.uptime, later.time - earlier.time
    return shown if 0 <= shown < passed - SLACK else passed
