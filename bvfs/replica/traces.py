"""A replica's own part of `gc`: wiping from its folder what the server has erased."""

import trio

from bvfs.catalog.sqlite import sizes
from bvfs.content.cache import DiskCache
from bvfs.vault.parts import Parts
from bvfs.vault.read.pins import Pins


async def wipe(parts: Parts, cache: DiskCache, pins: Pins, grace: int) -> bool:
    """False if a reader keeps the catalog's log from being emptied."""
    ledger = parts.ledger
    if not grace:
        await pins.drop_freed()
        # All of it, since only the server knows which bytes of a span are erased.
        await trio.to_thread.run_sync(cache.drop_all)
    with ledger.space.borrowing():
        for step in sizes.compaction(ledger.rows):
            ledger.admit_upkeep()
            ledger.run(step)
            await parts.commits.commit()
    return await parts.commits.empty_log()
