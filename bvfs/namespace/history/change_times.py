"""When each change was made, allowing for a clock that jumped.

The journal has what the clock showed. Where that went back, either the changes before were dated
ahead, or those after were dated behind. A wrong clock jumps twice, away and back again, so the side
with a matching step forward is the wrong one. That is a guess: it orders and labels, and `ages`
decides what is old. Nothing is rewritten, so a guess made by a wrong clock ends when that does.

In a detour, a running machine's clock took several wrong values, and then came back. No two of
those jumps match, but together they come to nothing, and the readings measure each.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import partial
from itertools import groupby, pairwise
from typing import NamedTuple, TypeVar

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import clocks
from bvfs.model import clock
from bvfs.model.clock import SLACK, ClockReading
from bvfs.model.records import Change, Snapshot, Version
from bvfs.model.units import LARGEST

Dated = TypeVar("Dated", Change, Snapshot, Version)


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
        recorded = clocks.time_of(rows, self.step.seqs[-1] if _jumps(self.step) else seq)
        return min(max(recorded - self.error, self.earliest), self.latest)


def _clock_steps(rows: Rows, now: int) -> list[Step]:
    """Oldest first, up to the present."""
    noted = [each[1:] for each in reversed(clocks.readings_newest_first(rows))]
    noted.append((rows.head() + 1, clock.read()._replace(time=now)))
    return [
        Step(range(after + 1, upto + 1), earlier, later, later.jump_since(earlier))
        for (after, earlier), (upto, later) in pairwise(noted)
    ]


def _detour_legs(every: list[Step], gone_back: list[int]) -> Iterator[Leg]:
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


class _Correction(NamedTuple):
    seqs: range
    shift: int | None  # With None, each change has the time of its operation.
    earliest: int
    latest: int
    is_explained: bool = True  # Or else the journal may be right, and the later clock behind.


class Timeline:
    """Its times rise with the seqs, and end no later than about `now`."""

    def __init__(self, rows: Rows, now: int | None = None) -> None:
        now = clock.now() + clocks.current_lag(rows) if now is None else now
        self._has_latecomers = clocks.has_latecomers(rows)
        self._rows, self._now, self._head = rows, now, rows.head()
        self._corrections: list[_Correction] = []
        self._returns: set[Step] = set()  # Jumps forward that a setback has accounted for.
        self.may_reach = now  # How late it is, if the present clock is the wrong one.
        self.in_doubt_from = now  # What that clock showed first.
        starts = [seq for seq in clocks.setbacks(rows) if 1 < seq <= self._head]
        is_ahead = self._head and clocks.time_of(rows, self._head) > now + SLACK
        gone_back = [*starts, self._head + 1] if is_ahead else starts
        steps = _clock_steps(rows, now) if gone_back else []
        self._legs = list(_detour_legs(steps, gone_back))
        straightened = {leg.step for leg in self._legs}
        self._steps = [step._replace(jump=0) if step in straightened else step for step in steps]
        starts = [seq for seq in starts if not self._leg_of(seq)]
        runs = [range(*ends) for ends in pairwise([*starts, self._head + 1])]
        for index, run in enumerate(runs):
            self._mend(run.start, self._recorded(run.start), runs[index:])
        if self._head and self.time_of(self._head) > now + SLACK:
            self._mend(self._head + 1, now, [])

    def time_of(self, seq: int) -> int:
        return self._corrected(self._corrections, seq, self._recorded(seq))

    def dated(self, record: Dated) -> Dated:
        """The record with the time to show. In doubt, that is what the clock showed."""
        explained = [each for each in self._corrections if each.is_explained]
        time = self._recorded(record.seq) if self._leg_of(record.seq) else record.time
        time = self._corrected(explained, record.seq, time)
        if self._has_latecomers and not isinstance(record, Snapshot):
            time = min(time, clocks.time_of_latecomer(self._rows, record.seq) or time)
        return record if time == record.time else record._replace(time=time)

    def seq_at(self, time: int) -> int:
        """The latest change up to this time, or 0."""
        return self._seq_at(time, self._head + 1)

    def _seq_at(self, time: int, before: int) -> int:
        return bisect_right(range(1, before), time, key=self.time_of)

    def _corrected(self, corrections: list[_Correction], seq: int, time: int) -> int:
        for seqs, shift, earliest, latest, _ in corrections:
            if seq in seqs:
                time = clocks.own_time(self._rows, seq) if shift is None else time + shift
                time = min(max(time, earliest), latest)
        return time

    def _mend(self, seq: int, back_to: int, runs: list[range]) -> None:
        """The times before `seq` are in order. `runs` are those from `seq` on."""
        left = self.time_of(seq - 1)
        if back_to >= left:
            return
        size = max(left - back_to, -self._jump_before(seq, 0))
        sound = self._seq_at(back_to, seq)
        end, resumed = self._return(left, runs)
        match = self._opposite(seq)
        if match is None:
            away = self._jump_before(sound + 1, self._pause_after(sound))
            back = self._jump_before(end, resumed - self._recorded(end - 1))
            fits = resumed >= left and back >= size // 2
            was_behind = bool(runs) and fits and abs(back - size) < abs(away - size)
            is_explained = away >= size // 2
            if was_behind and not self._jump_before(seq, 0):
                size = max(size, back)  # As late as they can be, like those that were ahead.
        elif match.seqs.start < seq:
            was_behind, is_explained = False, True
            if last := match.seqs.start - 1:  # On a server, devices may have dated changes since.
                sound = min(sound, self._seq_at(self.time_of(last) + size - SLACK, seq))
        else:
            was_behind, is_explained = bool(runs), False
            if end < match.seqs.start:
                end = match.seqs.start
                resumed = self._recorded(end) if end <= self._head else self._now
            resumed = max(left, resumed)
        if was_behind:
            seqs = range(seq, min(end, runs[0].stop))
            self._corrections.append(_Correction(seqs, size, min(left + 1, resumed), resumed))
        else:
            self._take_back(range(sound + 1, seq), size, back_to, is_explained)
            if not is_explained and left > self.may_reach:
                self.may_reach, self.in_doubt_from = max(self._now + size, left), back_to

    def _take_back(self, seqs: range, size: int, latest: int, is_explained: bool) -> None:
        left = self.time_of(seqs[-1])
        earliest = min(self.time_of(seqs.start - 1) + 1, latest) if seqs.start > 1 else -LARGEST
        # A server of format 1 gave every change after the jump the same time, however far ahead.
        level = seqs[bisect_left(seqs, left, key=self.time_of) + 1 :]
        own = partial(clocks.own_time, self._rows)
        held = level[bisect_left(level, True, key=lambda seq: own(seq) < left - size // 2) :]
        if held and is_explained and self._recorded(held.start - 1) == self._recorded(held[-1]):
            resumed = min(max(own(held.start), earliest), latest)
            self._corrections.append(_Correction(held, None, resumed, latest))
            seqs, size, latest = range(seqs.start, held.start), left - resumed, resumed
        self._corrections.append(_Correction(seqs, -size, earliest, latest, is_explained))

    def _pause_after(self, seq: int) -> int:
        return self.time_of(seq + 1) - self.time_of(seq) if seq else 0

    def _return(self, time: int, runs: list[range]) -> tuple[int, int]:
        """The first change that has this time again, with its time; or else the present."""
        for run in runs:
            if self._recorded(run[-1]) >= time:
                seq = run[bisect_left(run, time, key=self._recorded)]
                return seq, self._recorded(seq)
        return self._head + 1, self._now

    def _recorded(self, seq: int) -> int:
        if leg := self._leg_of(seq):
            return leg.time_of(self._rows, seq)
        return clocks.time_of(self._rows, seq)

    def _leg_of(self, seq: int) -> Leg | None:
        at = bisect_right(self._legs, seq, key=lambda leg: leg.step.seqs.start)
        return self._legs[at - 1] if at and seq in self._legs[at - 1].step.seqs else None

    def _steps_before(self, seq: int) -> list[Step]:
        """Those from the last reading without this change to the first with it."""
        return [s for s in self._steps if seq in s.seqs or (not s.seqs and s.seqs.start == seq)]

    def _jump_before(self, seq: int, otherwise: int) -> int:
        """How far the clock was moved before this change, if the machine ran throughout."""
        jumps = [step.jump for step in self._steps_before(seq)]
        return sum(filter(None, jumps)) if jumps and None not in jumps else otherwise

    def _opposite(self, seq: int) -> Step | None:
        """The measured jump that this setback undid, or else the one that undid it."""
        size, own = -self._jump_before(seq, 0), self._steps_before(seq)
        if size <= SLACK:
            return None
        equal = [
            step
            for step in self._steps
            if step.later.boot == own[0].later.boot
            and step not in self._returns
            and step not in own
            if step.jump is not None and abs(step.jump - size) <= SLACK
        ]
        earlier = [step for step in equal if step.seqs.start < seq]
        found = earlier[-1:] or equal[:1]
        self._returns.update(found)
        return next(iter(found), None)
