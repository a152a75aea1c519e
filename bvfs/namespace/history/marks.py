"""A number that names a moment of one device's work, whichever seq its server gives that.

It is written like a seq, and is larger than any: a time, whose low bits tell the device.
"""

from bvfs.catalog import past
from bvfs.catalog.rows import PAGE_ROWS, Rows
from bvfs.catalog.tables import clock_lag
from bvfs.model.clock import SLACK
from bvfs.model.operations import decode
from bvfs.namespace.history.change_times import Timeline

FIRST = 10**18
_DEVICES = 1 << 16


def of(rows: Rows, seq: int) -> int:
    """The mark of a pending change. Times of saves lag, so the latest of many counts."""
    device = rows.change(seq).device
    recent = past.changes_between(rows, max(seq - PAGE_ROWS, 0), seq)
    time = max(decode(change.operation).time for change in recent if change.device == device)
    return max(time + _DEVICES, FIRST) // _DEVICES * _DEVICES + _number(device)


def seq_of(rows: Rows, timeline: Timeline, mark: int) -> int:
    """The seq before the first change that the device made after the mark."""
    head, earlier = rows.head(), timeline.seq_at(mark + clock_lag.of(rows) - SLACK)
    for change in past.changes_between(rows, earlier, head):
        if _number(change.device) == mark % _DEVICES and decode(change.operation).time > mark:
            return max(change.seq - 1, 1)
    return head


def _number(device: bytes) -> int:
    return int.from_bytes(device) % _DEVICES
