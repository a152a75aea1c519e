"""How far a replica's clock is behind its server's, by which the journal is dated."""

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model import clock
from bvfs.model.clock import SLACK, ClockReading


def of(rows: Rows) -> int:
    """It is 0 in any other vault, and once the clock has been set since it was measured."""
    for lag, time, boot, uptime in rows.query("SELECT lag, time, boot, uptime FROM clock_lag"):
        now = clock.read()
        jump = now.jump_since(ClockReading(time, boot, uptime, False))
        if not (now.synced if jump is None else abs(jump) > SLACK):
            return int(lag)
    return 0


def note(tx: Transaction, lag: int, reading: ClockReading) -> None:
    tx.write("DELETE FROM clock_lag")
    if abs(lag) > SLACK:
        add = "INSERT INTO clock_lag (lag, time, boot, uptime) VALUES (?, ?, ?, ?)"
        tx.write(add, lag, *reading[:3])
