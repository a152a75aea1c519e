import time

from bvfs.catalog.tables import counters
from bvfs.model.units import DAY
from bvfs.namespace.history import trash
from bvfs.upkeep import retention
from bvfs.vault.maintenance import upkeep_runner


async def test_by_default_the_daily_upkeep_forgets_only_scratch(vault, monkeypatch):
    monkeypatch.setattr(retention, "SCRATCH_AGE", 0)
    await vault.mkdir(b"/node_modules")
    for path in b"/node_modules/left-pad", b"/.notes.swp", b"/deleted":
        await vault.write(path, b"1")
        await vault.settle()
        await vault.remove(path)
    await vault.settle()
    vault.parts.ledger.run(counters.put, counters.TENDED, time.time_ns() - 2 * DAY)
    await upkeep_runner.tend_if_due(vault.parts, vault.remote.upkeep)
    assert set(vault.rows.query("SELECT name FROM entry")) == {(b"node_modules",), (b"deleted",)}
    assert [item.path for item in trash.below(vault.rows, b"/")] == [b"deleted"]
    assert not await vault.check()
