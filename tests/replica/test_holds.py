"""The hold of an `exec` that was killed must not keep the whole team's past for ever."""

import trio

from bvfs.catalog.tables import snapshots
from bvfs.model import activities
from bvfs.model.operations import TakeSnapshot
from bvfs.vault.maintenance import upkeep_runner
from tests.vault.test_health import until


async def test_a_mount_sweeps_its_own_abandoned_holds(pair, monkeypatch):
    monkeypatch.setattr(upkeep_runner, "_FIRST_LOOK_SECONDS", 0)
    one, two = pair
    for device, name in (two, activities.hold_of(2)), (one, activities.hold_of(1)), (one, "mine"):
        await device.parts.commands.apply([TakeSnapshot(1, name)], activities.own("bvfs exec"))
        await device.sync()
    async with trio.open_nursery() as nursery:
        for loop in one.remote.upkeep_loops().values():
            nursery.start_soon(loop)
        await until(lambda: not snapshots.find(one.rows, activities.hold_of(1)))
        nursery.cancel_scope.cancel()
    await one.sync()
    await two.sync()
    assert [each.name for each in snapshots.every(two.rows)] == [activities.hold_of(2), "mine"]
