"""The upkeep that a mount does by itself, once a day."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import trio

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import counters, garbage
from bvfs.folder.settings import VaultSettings
from bvfs.model import clock
from bvfs.model.authors import author_of
from bvfs.model.limits import GIB, MIB
from bvfs.model.operations import Operation
from bvfs.model.units import DAY
from bvfs.namespace.plans.pruning import Policy
from bvfs.upkeep import retention, scrubber
from bvfs.upkeep.keeper import Keeper
from bvfs.vault.health import Work
from bvfs.vault.maintenance.upkeep_runner import UpkeepRunner
from bvfs.vault.parts import Parts
from bvfs.vault.retry import insist

_FIRST_LOOK_SECONDS = 60
_LOOK_SECONDS = 3600
_SCRUB_BYTES_A_SECOND = 8 * MIB
_SCRUB_SECONDS = 12 * 3600
_BUCKET_SCRUB_BYTES = GIB  # A day. Providers charge for what is read.


async def keep_schedule(parts: Parts, upkeep: UpkeepRunner) -> None:
    await trio.sleep(_FIRST_LOOK_SECONDS)
    while True:
        await insist(parts.ledger.health, Work.DAILY_UPKEEP, partial(tend_if_due, parts, upkeep))
        await trio.sleep(_LOOK_SECONDS)


async def tend_if_due(parts: Parts, upkeep: UpkeepRunner) -> None:
    """A jump of the clock may bring it on early, but makes nothing older."""
    now, rows = clock.read().time, parts.ledger.rows
    last = counters.value(rows, counters.TENDED) or rows.change(1).time
    if abs(now - last) < DAY:  # A clock that once ran far ahead must not end all upkeep.
        return
    settings = parts.folder.settings()
    await parts.commits.settle(open_files=False)
    erased = await upkeep.run(partial(_prune, parts, settings))
    if erased or settings.retention or garbage.anything_waits(rows):
        await upkeep.collect(retention.GRACE)
    parts.ledger.run(counters.put, counters.TENDED, now)
    with trio.move_on_after(_SCRUB_SECONDS):
        await _scrub(parts, upkeep, now)


def _prune(parts: Parts, settings: VaultSettings, keeper: Keeper) -> bool:
    author = author_of(os.geteuid())

    @contextmanager
    def reading() -> Iterator[Rows]:
        yield keeper.rows
        trio.from_thread.run(parts.commits.commit)

    def erase(operation: Operation, _: Policy) -> None:
        trio.from_thread.run(parts.commands.apply, [operation], author)

    return retention.prune(keeper, settings.of_tree(), reading, erase)


async def _scrub(parts: Parts, upkeep: UpkeepRunner, now: int) -> None:
    allowance = math.inf if parts.packs.store.abilities.local else _BUCKET_SCRUB_BYTES
    for pack in await upkeep.run(lambda keeper: scrubber.due(keeper.rows, now)):
        # The day counts as tended by now, so no other attempt would come back to this pack.
        await insist(parts.ledger.health, Work.SCRUBBING, partial(upkeep.repair, [pack.id]))
        if (allowance := allowance - pack.size) <= 0:
            return
        await trio.sleep(pack.size / _SCRUB_BYTES_A_SECOND)
