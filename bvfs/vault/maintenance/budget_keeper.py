"""Keeping a vault under its budget: erasing what `upkeep.budget` picks, and freeing it at once."""

import logging
from functools import partial

import trio

from bvfs.content.reader import Reader
from bvfs.folder import footprint
from bvfs.folder.footprint import VaultSize
from bvfs.folder.settings import VaultSettings
from bvfs.model.operations import Operation
from bvfs.model.units import format_size, parse_size
from bvfs.namespace.plans.pruning import Policy
from bvfs.namespace.scratch import Scratch
from bvfs.upkeep import budget, retention
from bvfs.upkeep.budget import HEADROOM, Outlook
from bvfs.upkeep.collector import GcReport
from bvfs.upkeep.keeper import Keeper
from bvfs.vault.health import Work, insist
from bvfs.vault.maintenance.upkeep_runner import UpkeepRunner, pruning_steps
from bvfs.vault.parts import Parts
from bvfs.vault.upload.store_connection import StoreConnection

log = logging.getLogger(__name__)
LOCAL_SECONDS, BUCKET_SECONDS = 5, 30  # Between two looks. Providers charge for a listing.
_PAUSE_PER_SECOND_WORKED = 5
_MOST_ROUNDS = 6  # What the catalog gives back is only estimated.


class _SettingsChanged(Exception):
    """Whoever changed them may want the rest kept."""


class BudgetKeeper:
    def __init__(self, parts: Parts, upkeep: UpkeepRunner, link: StoreConnection) -> None:
        self._parts, self._upkeep, self._link = parts, upkeep, link
        self._lock = trio.Lock()
        self.obstacle: str | None = None  # Why the vault is over its budget.

    async def run(self) -> None:
        """An idle vault is not looked at."""
        parts, seen = self._parts, None
        pause: float = LOCAL_SECONDS
        while True:
            await trio.sleep(pause)
            state = parts.ledger.rows.head(), parts.folder.settings().budget
            if state == seen:
                await parts.commits.next_commit()
                pause = LOCAL_SECONDS
                continue
            seen, began = state, trio.current_time()
            await insist(parts.ledger.health, Work.KEEPING_BUDGET, self.keep)
            is_cheap = parts.packs.store.abilities.local or not state[1]
            worked = _PAUSE_PER_SECOND_WORKED * (trio.current_time() - began)
            pause = max(LOCAL_SECONDS if is_cheap else BUCKET_SECONDS, worked)

    async def keep(self) -> GcReport:
        """Returns what was freed."""
        freed = GcReport(0, 0)
        async with self._lock:
            obstacle = await self._shrink(freed)
        if obstacle and not self.obstacle:
            log.warning("%s.", obstacle)
        self.obstacle = obstacle
        return freed

    async def _shrink(self, freed: GcReport) -> str | None:
        """Returns why the vault is still over its budget."""
        settings = self._parts.folder.settings()
        if settings.budget is None:
            return None
        limit, has_collected, residue = parse_size(settings.budget), False, 0
        for _ in range(_MOST_ROUNDS):
            if (taken := await self._measure()).budgeted <= limit:
                return None
            await self._parts.commits.settle(open_files=False)
            outlook = await self._upkeep.run(partial(_survey, settings, limit, taken, residue))
            unneeded = taken.budgeted - outlook.needed
            if outlook.cut and has_collected:  # The catalog and its backup may have room to give.
                try:
                    await self._upkeep.run(partial(self._erase, settings, outlook))
                except _SettingsChanged:
                    log.warning("The settings changed while the budget erased %s.", outlook.cut)
                    return None
                log.warning("The budget of %s erased %s.", format_size(limit), outlook.cut)
            elif has_collected and not outlook.obstacle() and unneeded <= limit // HEADROOM:
                residue += unneeded  # What `gc` leaves, such as the ends of blocks.
                continue
            elif has_collected or (outlook.obstacle() and unneeded < outlook.needed // HEADROOM):
                return outlook.obstacle() or _unfreed(limit, unneeded)
            # A grace period would leave the vault over its budget for a day.
            freed.add_earlier(await self._upkeep.collect(0))
            has_collected = True
        return None  # The erasing has moved the head, so another look follows.

    async def _measure(self) -> VaultSize:
        await self._link.require()
        store = self._parts.packs.store
        return await self._link.call(partial(footprint.of_vault, self._parts.folder, store.list))

    def _erase(self, settings: VaultSettings, outlook: Outlook, keeper: Keeper) -> None:
        reading, erase, commit = pruning_steps(self._parts, keeper)

        def erase_if_wanted(operation: Operation, policy: Policy) -> None:
            if self._parts.folder.settings().of_tree() != settings.of_tree():
                raise _SettingsChanged
            erase(operation, policy)

        assert outlook.cut
        policies = outlook.cut.policies(Scratch(keeper.rows, settings.scratch), outlook.head)
        retention.apply(keeper, settings.of_tree(), policies, reading, erase_if_wanted, commit)


def _survey(
    settings: VaultSettings, limit: int, taken: VaultSize, residue: int, keeper: Keeper
) -> Outlook:
    reader = Reader(keeper.rows, keeper.packs.fetch, keeper.packs.coding)
    overhead = taken.overhead + residue
    with keeper.rows.steady():
        return budget.survey(
            reader, settings.scratch, limit, overhead, taken.shrinking, keeper.check_in
        )


def _unfreed(limit: int, size: int) -> str:
    return (
        f"The vault is over its budget of {format_size(limit)}, since {format_size(size)} that no "
        "version needs could not be freed yet. Close deleted files, and see `bvfs gc --grace 0`"
    )
