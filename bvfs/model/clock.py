"""Reading the wall clock together with two witnesses, which a jump of that clock does not move."""

import ctypes
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bvfs.model.units import MINUTE, SECOND

SLACK = MINUTE  # Clocks that differ by less count as agreeing.

_TIMEX_BYTES = 512  # More than any platform's `struct timex`. Zeroed, it only asks.
_TIME_ERROR = 5
_LIBC = ctypes.CDLL(None)


class ClockReading(NamedTuple):
    time: int
    boot: str  # Names one run of one machine, from its start until it is switched off.
    uptime: int  # Within that run. Sleep counts.
    synced: bool  # Whether the kernel has `time` from a time server.

    def jump_since(self, earlier: "ClockReading") -> int | None:
        """How far the wall clock was moved forward, or None if the two are of different boots."""
        if self.boot != earlier.boot:
            return None
        return (self.time - earlier.time) - (self.uptime - earlier.uptime)


def now() -> int:
    return time.time_ns()


def read() -> ClockReading:
    synced = 0 <= _LIBC.adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES)) < _TIME_ERROR
    return ClockReading(now(), _boot(), _uptime(), synced)


def _uptime() -> int:
    # Not CLOCK_BOOTTIME: a library that shifts one process's wall clock shifts that with it.
    with open("/proc/uptime", "rb", buffering=0) as file:
        return round(float(file.read(64).split()[0]) * SECOND)


@cache
def _boot() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
