"""The heap of a process that moves many bytes and keeps many objects."""

import ctypes
import gc

from bvfs.model.limits import MIB

_LIBC = ctypes.CDLL(None)
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


def tune() -> None:
    gc.set_threshold(50_000, 20, 100)  # Those objects make few cycles.
    if hasattr(_LIBC, "mallopt"):
        # Buffers of some MiB pass between threads. glibc would keep an arena of them for each
        # thread, or map each one afresh and pay a fault for every page.
        _LIBC.mallopt(_ARENA_MAX, 1)
        _LIBC.mallopt(_MMAP_THRESHOLD, 32 * MIB)
        _LIBC.mallopt(_TRIM_THRESHOLD, 64 * MIB)


def trim() -> None:
    """Give the free pages back."""
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)
