"""A server or a device whose clock is wrong, and work that is done offline."""

import socket
import time
from types import SimpleNamespace

import pytest
import trio

from bvfs.agents.mcp.server import build
from bvfs.agents.mcp.workspace import Workspace
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import clocks
from bvfs.control.places import locate
from bvfs.model import clock
from bvfs.model.operations import TakeSnapshot
from bvfs.model.units import DAY, MINUTE, SECOND, format_time
from bvfs.namespace import paths
from bvfs.namespace.history import moments, version_log
from bvfs.namespace.rules import tree_rules
from bvfs_server.db.writing import writing
from bvfs_server.services import schedule
from bvfs_server.services.upkeep import lifecycle
from tests.agents.clients import connected
from tests.catalogs import TESTER
from tests.clocks import Machine, OwnClocks
from tests.mounts import bvfs_here
from tests.replicas import converge, devices
from tests.server.images import Image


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
            tree_rules.apply(tx, TakeSnapshot(machine.shown(), name), TESTER)
        assert kept() == [True, True]
    await converge(one, two)
    with tenant.session() as session:
        for rows in Rows(session), one.rows, two.rows:
            good = moments.resolve(rows, "good", machine.true).seq
            found = [moments.resolve(rows, age, machine.true).seq for age in ("15m", "5m", "now")]
            assert found[0] < found[1] == good < found[2] and clocks.setbacks(rows) == [good]
    machine.true += 31 * DAY
    assert kept() == [False, True]


@pytest.mark.parametrize("corrected", [False, True], ids=["stays wrong", "is set right"])
@pytest.mark.parametrize("error", [-4000 * DAY, 400 * DAY], ids=["behind", "ahead"])
async def test_a_wrong_clock_dates_nothing_wrongly(
    by_hand, api, tmp_path, monkeypatch, error, corrected
):
    machines, wrong = OwnClocks(monkeypatch), SimpleNamespace(error=error)
    async with devices(tmp_path, api.url, "right") as (right,):
        await trio.sleep(0.3)
        began = time.time_ns()
        with machines.using(wrong):
            async with devices(tmp_path, api.url, "wrong") as (device,):
                await device.write(b"/f", b"1")
                await device.commits.settle(open_files=False)
                ended = time.time_ns() - error
                await trio.sleep(0.3)
                wrong.error = 0 if corrected else error
                await device.sync()
                (own,) = version_log.of_path(device.rows, b"/f")
                now = moments.resolve(device.rows, "now", time.time_ns()).time
        await right.sync()
        assert version_log.of_path(right.rows, b"/f") == [own]
        assert began - SECOND // 10 < own.version.time < ended + SECOND // 4
        assert abs(now - time.time_ns()) < MINUTE


@pytest.fixture
def dead_url():
    with socket.socket() as held:  # It does not listen, so it refuses.
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


async def check_what_an_agent_sees(top, at):
    async with connected(build(Workspace(locate(str(top), None), [".env"]))) as agent:
        assert await agent.text("d/mine", at=at) == "1\n"
        matches = (await agent("grep", pattern="1", at=at))["matches"]
        assert [each["path"] for each in matches] == ["d/mine", "d/new/f"]
        changes = (await agent("diff", path="d", since=at, summary=True))["changes"]
        assert [each["path"] for each in changes] == ["mine", "new/later", "theirs"]


def test_a_time_means_what_was_made_by_then_offline_too(mount_replica, api, dead_url):
    one, two = mount_replica("one"), mount_replica("two")
    one.shell("mkdir d; echo 0 > d/mine; echo 0 > d/theirs; echo 0 > d/dropped")
    one.sync(), two.sync()
    settings = one.vault / "vault.json"
    one.umount()
    settings.write_text((online := settings.read_text()).replace(api.url, dead_url))
    one.mount()
    one.shell("echo 1 > d/mine; mkdir d/new; echo 1 > d/new/f; rm d/dropped; sleep 2.2")
    between = format_time(time.time_ns() - SECOND // 10, exact=True)
    one.shell("sleep 0.2; echo 2 > d/mine; echo 2 > d/new/later; sleep 1.2")
    two.shell("echo 2 > d/theirs")
    two.sync()
    one.bvfs("umount", one.path, check=False)  # It tells of the unsent work.
    assert one.daemon.has_ended(20)
    one.kill()
    settings.write_text(online)
    one.mount().sync(), two.sync()

    assert two.bvfs("cat", two.path / "d/mine", "--at", between).stdout == "1\n"
    trio.run(check_what_an_agent_sees, two.path, between)
    top, copy = two.path / "d", two.path.with_name("copy")
    assert bvfs_here("ls", "-R", top, "--at", between).stdout == "mine\nnew\nnew/f\ntheirs\n"
    lines = bvfs_here("grep", ".", top, top / "new", "--at", between).stdout.replace(f"{top}/", "")
    assert lines.split() == ["mine:1:1", "new/f:1:1", "theirs:1:0", "new/f:1:1"]
    bvfs_here("get", top, copy, "--at", between)
    assert [(copy / name).read_text() for name in ("mine", "theirs")] == ["1\n", "0\n"]
    since = bvfs_here("diff", top, "--from", between, "--summary").stdout
    assert since == "modified  mine\nadded     new/later\nmodified  theirs\n"
    assert "+1\n" in bvfs_here("diff", top / "mine", "--from", "now", "--to", between).stdout
    two.bvfs("restore", two.path / "d", "--at", between, "--yes")
    files = (path for path in (two.path / "d").rglob("*") if path.is_file())
    found = {str(path.relative_to(two.path / "d")): path.read_text() for path in files}
    assert found == {"mine": "1\n", "theirs": "0\n", "new/f": "1\n"}
    assert len({each["time"][:19] for each in two.json("log", two.path / "d/mine")[1:3]}) == 2


@pytest.mark.parametrize("error", [-4000 * DAY, 400 * DAY], ids=["behind", "ahead"])
@pytest.mark.parametrize("is_lost", [False, True], ids=["own work", "another's lost work"])
async def test_a_rebase_leaves_a_change_its_age(
    by_hand, api, tenant, tmp_path, monkeypatch, error, is_lost
):
    machines, wrong = OwnClocks(monkeypatch), SimpleNamespace(error=error)
    async with devices(tmp_path, api.url, "right", "other") as (right, other):
        image, began = Image(tenant), time.time_ns()
        with machines.using(wrong):
            async with devices(tmp_path, api.url, "wrong") as (device,):
                await device.write(b"/f", b"1")
                await device.commits.settle(open_files=False)
                ended, wrong.error = time.time_ns() - error, 0
                if is_lost:
                    await converge(device, right)
                    image.restore()
                sender = right if is_lost else device
                await trio.sleep(1.3)  # Only then is it a latecomer.
                for name in b"/g", b"/h":
                    await other.write(name, b"1")
                    await other.sync()
                    await sender.pull()
                    assert sender.node(name) and not other.node(b"/f")
                await sender.sync()
        await other.sync()
        (saved,) = version_log.of_path(other.rows, b"/f")
        assert began - SECOND // 10 < saved.version.time < ended + SECOND // 4
