"""A replica's upkeep is the server's to do."""

import errno
from collections.abc import Collection
from dataclasses import fields
from typing import TYPE_CHECKING

from bvfs.model.errors import BvfsError
from bvfs.model.ids import PackId
from bvfs.model.progress import SILENT, Progress
from bvfs.protocol import wire
from bvfs.upkeep.gc.report import GcReport
from bvfs.vault.maintenance.upkeep_runner import Upkeep

if TYPE_CHECKING:
    from bvfs.replica.replica import Replica


class ServerUpkeep(Upkeep):
    _vault: "Replica"

    async def collect(
        self, grace: int, dry_run: bool = False, progress: Progress = SILENT
    ) -> GcReport:
        await self._vault.rounds.catch_up()  # It also tells what this device no longer holds.
        collected = await self._vault.peer.call(wire.COLLECT, wire.Collect(grace, dry_run))
        known = {field.name for field in fields(GcReport)}  # A newer server may tell more.
        return GcReport(**{name: each for name, each in collected.report.items() if name in known})

    async def repair(self, packs: Collection[PackId]) -> int:
        raise BvfsError(
            errno.ENOTSUP, "Only the server repairs its packs", "Run `bvfs-server check`"
        )
