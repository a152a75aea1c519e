"""A server whose clock jumps, and its devices."""

from bvfs.catalog import setbacks
from bvfs.catalog.rows import Rows
from bvfs.model import clock
from bvfs.model.operations import TakeSnapshot
from bvfs.model.units import DAY, MINUTE
from bvfs.namespace import moments, paths, rules
from bvfs_server.db.writing import writing
from bvfs_server.services import lifecycle, schedule
from tests.clocks import Machine
from tests.replicas import converge


async def test_certain_a_jump_of_the_servers_clock(pair, server, tenant, monkeypatch):
    one, two = pair
    await one.write(b"/f", b"1")
    await converge(one, two)
    await one.write(b"/f", b"2")
    await converge(one, two)
    lifecycle.set_ages(server.pool, tenant.id, {lifecycle.Rule.VERSIONS: 30 * DAY})

    def kept():
        schedule.run(server, tenant.id, "lifecycle")
        with tenant.session() as session:
            rows = Rows(session)
            return [bool(each.content) for each in rows.versions(paths.require(rows, b"/f").id)]

    machine = Machine(monkeypatch, clock.now())
    for name, machine.error in ("ahead", 365 * DAY), ("good", 0), ("late", 0):
        machine.true += 10 * MINUTE
        with writing(server.pool, tenant.id) as tx:
            rules.apply(tx, TakeSnapshot(machine.shown(), name), "tester")
        assert kept() == [True, True]
    await converge(one, two)
    with tenant.session() as session:
        for rows in Rows(session), one.rows, two.rows:
            good = moments.resolve(rows, "good", machine.true).seq
            found = [moments.resolve(rows, age, machine.true).seq for age in ("15m", "5m", "now")]
            assert found[0] < found[1] == good < found[2] and setbacks.every(rows) == [good]
    machine.true += 31 * DAY
    assert kept() == [False, True]
