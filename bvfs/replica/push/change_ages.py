"""How long ago each pending change was made, on a machine whose clock may be wrong."""

from bisect import bisect_left

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import clock_readings, clock_setbacks, late_changes
from bvfs.model import clock
from bvfs.model.clock import SLACK
from bvfs.replica.push.queue import Pending


def ages(rows: Rows, batch: list[Pending], confirmed: int, lag: int) -> tuple[int, ...]:
    """The server has dated the changes up to `confirmed`. Its clock is `lag` ahead of this one."""
    noted, now = clock_readings.newest_first(rows)[::-1], clock.read()
    last_of_boot = {each.reading.boot: each.reading for each in noted} | {now.boot: now}
    there = now.time + lag
    oldest = there - clock_setbacks.time_of(rows, confirmed) + SLACK if confirmed else there

    def age(each: Pending) -> int:
        if each.seq <= confirmed:
            return there - (
                late_changes.time_of(rows, each.seq) or clock_setbacks.time_of(rows, each.seq)
            )
        at = bisect_left(noted, each.seq, key=lambda one: one.seq)
        then = noted[at].reading if at < len(noted) else now
        last = last_of_boot[then.boot]
        made = each.intent.operation.time + (last.jump_since(then) or 0)
        if last is now:
            return now.time - made
        # Across a restart nothing measures it. The clock was right, or as wrong as it is now.
        guesses = [there - made] if last.synced else [now.time - made, there - made]
        return next((guess for guess in guesses if 0 <= guess <= oldest), 0)

    return tuple(max(age(each), 0) for each in batch)
