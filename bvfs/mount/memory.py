"""Keeping the daemon's memory bounded while it works, and giving it back when it rests."""

import gc
import itertools

from bvfs.model import heap
from bvfs.vault.cpu_load import CpuLoad
from bvfs.vault.health import Work
from bvfs.vault.vault import Vault

_LOOK_SECONDS = 2
_RESTING_LOOKS = 3
_RELEASE_LOOKS = 15
_BUSY_SHARE = 0.005  # Of a core.


def tune() -> None:
    gc.freeze()
    heap.tune()


async def watch(vault: Vault) -> None:
    load, quiet_looks = CpuLoad(_BUSY_SHARE, _LOOK_SECONDS), 0
    for look in itertools.count(1):
        quiet_looks = 0 if await load.is_busy() else quiet_looks + 1
        with vault.background(Work.BOUNDING_CACHES):
            vault.rows.trim()
            if quiet_looks == _RESTING_LOOKS:
                vault.drop_caches()
                _release(vault)
            elif quiet_looks < _RESTING_LOOKS and look % _RELEASE_LOOKS == 0:
                _release(vault)


def _release(vault: Vault) -> None:
    """Give back what is cheap to get again, and would otherwise only ever grow.

    Small things that last get lodged between large buffers that do not. So the heap steps up at
    each burst, and glibc by itself returns only its top.
    """
    vault.drop_manifests()  # Each edit of a large file leaves pages that none reads.
    heap.trim()
