from bvfs.model.activities import begin
from bvfs.namespace.history import timeline
from bvfs.namespace.history.effects import Effect
from tests.replicas import converge


def told(rows, top):
    return [
        (entry.activity.id, entry.activity.program, entry.tally)
        for entry in timeline.entries(rows, top)
    ]


async def test_offline_work_has_the_same_timeline_on_each_device_and_in_postgres(
    pair, server, tenant
):
    one, two = pair
    one.by = begin("ann", "cp")
    await one.mkdir(b"/d")
    for name in b"/d/a", b"/d/b":
        await one.write(name, name)
    await converge(one, two)
    two.network.offline, two.by = True, (sed := begin("ann", "sed"))
    for name in b"/d/a", b"/d/b":
        await two.save(name, b"edited", "sed")
    await two.settle()
    offline = told(two.rows, b"/d")[0]
    one.by = begin("ann", "mv")
    await one.write(b"/d/c", b"c")
    await one.move(b"/d", b"/e")
    await one.sync()
    two.network.offline = False
    await converge(two, one)
    with server.pool.reading(tenant.id) as rows:
        for top in b"/", b"/d", b"/e", b"/e/a":
            assert told(rows, top) == told(one.rows, top) == told(two.rows, top) != []
        assert told(rows, b"/e")[0] == offline
        assert [each.path for each in Effect(rows, sed.id).differences()] == [b"e/a", b"e/b"]


async def test_a_first_version_stays_with_the_activity_that_wrote_it(pair):
    one, two = pair
    for one.by, data in (begin("ann", "touch"), b""), (begin("ann", "vim"), b"text"):
        await one.write(b"/f", data)
    await one.settle()
    before = told(one.rows, b"/f")
    assert [program for _, program, _ in before] == ["vim", "touch"]
    assert await converge(one, two) == {b"f": b"text"}
    assert told(one.rows, b"/f") == told(two.rows, b"/f") == before
