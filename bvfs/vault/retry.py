"""Repeating background work that failed, so that `status` shows a fault only while it lasts."""

from collections.abc import Awaitable, Callable

import trio

from bvfs.vault.health import Health, PackRepair, Work
from bvfs.vault.tasks import owning_nursery

SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 10, 3600
_PAUSE_PER_SECOND_TRIED = 10  # Work that fails only after a long time must not fill the day.
RESTART_SECONDS, _RECOVERED_SECONDS = 1, 30


async def insist(
    health: Health, work: Work | PackRepair, attempt: Callable[[], Awaitable[object]]
) -> None:
    """Return once an attempt has succeeded, or the vault may no longer be changed."""
    try:
        while not health.refusal:
            began = trio.current_time()
            with health.background(work):
                await attempt()
                return
            pause = _PAUSE_PER_SECOND_TRIED * (trio.current_time() - began)
            await trio.sleep(min(max(pause, SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS))
    finally:
        health.clear(work)


async def keep_running(health: Health, work: Work, loop: Callable[[], Awaitable[object]]) -> None:
    """Run a loop that lasts as long as the vault. An error starts it again, and ends no mount."""
    while True:
        with health.background(work):
            async with owning_nursery() as nursery:
                if work in health.faults:
                    nursery.start_soon(_forgive, health, work)
                await loop()
                nursery.cancel_scope.cancel()
            return
        await trio.sleep(RESTART_SECONDS)


async def _forgive(health: Health, work: Work) -> None:
    await trio.sleep(_RECOVERED_SECONDS)
    health.clear(work)
