"""The time that the kernel gives files.

`touch` arrives with that time filled in, and it trails the real clock by up to a tick. Were writes
stamped by the real clock, a file touched just after one could look older, and mislead `make`.
"""

import os
import time

from bvfs.model.disk import memory_file

_FILE = memory_file("clock")
_EXACT_NS = 100_000


def file_time() -> int:
    os.utime(_FILE)
    stamp = os.fstat(_FILE).st_mtime_ns
    if time.time_ns() - stamp > _EXACT_NS:
        # From Linux 6.13, stamping a file again after a stat moves that time up to the real one.
        os.utime(_FILE)
        return os.fstat(_FILE).st_mtime_ns
    return stamp
