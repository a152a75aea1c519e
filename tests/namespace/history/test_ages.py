import random
from contextlib import closing

import pytest

from bvfs.catalog.tables import clocks
from bvfs.model import clock
from bvfs.model.operations import TakeSnapshot
from bvfs.model.units import DAY, HOUR, MINUTE, SECOND
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.rules import snapshots
from bvfs.upkeep import collector
from bvfs.vault.maintenance import upkeep_runner
from tests.clocks import Diary, Machine
from tests.vaults import driving

YEAR = 365 * DAY


@pytest.fixture
def diary(tmp_path, monkeypatch):
    with closing(Diary(tmp_path, monkeypatch)) as made:
        yield made


@pytest.mark.parametrize("synced", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_certain_no_jump_of_the_clock_makes_a_change_old(diary, synced, seed):
    chance, made, diary.synced = random.Random(seed), {0: 0, 1: diary.true}, synced
    for _ in range(150):
        if chance.random() < 0.2:
            diary.switch_off(chance.randrange(3 * DAY))
        if chance.random() < 0.2:
            diary.error = 0 if diary.error else chance.choice([YEAR, -YEAR, 2 * DAY, -2 * DAY])
        diary.true += chance.randrange(6 * HOUR)
        for age in HOUR, DAY, 30 * DAY:
            assert made[Ages(diary.rows).old_seq(age)] <= diary.true - age
        made[diary.touch()] = diary.true
    assert Ages(diary.rows).old_seq(7 * DAY) > 50


@pytest.mark.parametrize("reboot", [False, True])
@pytest.mark.parametrize("error", [YEAR, -YEAR])
async def test_certain_upkeep_erases_nothing_for_a_jump(tmp_path, monkeypatch, error, reboot):
    machine = Machine(monkeypatch, clock.now())

    def jump(to):
        if reboot:
            machine.switch_off(MINUTE)
        machine.error = to

    async with driving(tmp_path / "vault", retention="30d") as vault:

        async def tend():
            await upkeep_runner.tend_if_due(vault.parts, vault.remote.upkeep)
            kept = sum(each.content is not None for each in vault.rows.versions(node))
            return kept, (await vault.collect(DAY)).waiting_bytes > 0

        jump(min(error, 0))
        for data in b"1" * 9999, b"2", b"3":
            await vault.write(b"/f", data)
            await vault.settle()
        node = vault.node(b"/f").id
        await vault.prune(keep=2)
        await vault.collect(DAY)
        jump(max(error, 0))
        assert await tend() == (2, True)
        await vault.prune(keep=2)
        jump(0)
        assert await tend() == (2, True)
        machine.true += 31 * DAY
        assert (await tend())[0] == 1
        for _ in range(2):
            machine.true += 25 * HOUR
            await vault.remote.upkeep.run(lambda keeper: collector.collect(keeper, DAY))
        assert await tend() == (1, False)
        assert await vault.check() == []


async def test_a_wait_that_began_ahead_ends_a_day_after_the_correction(vault, monkeypatch):
    for data in b"1" * 9999, b"2":
        await vault.write(b"/f", data)
        await vault.settle()
    await vault.prune(keep=1)
    machine = Machine(monkeypatch, clock.now())
    machine.error = YEAR
    await vault.collect(DAY)
    machine.error = 0
    assert (await vault.collect(DAY)).waiting_bytes
    machine.true += 25 * HOUR
    assert (await vault.collect(DAY)).written_packs


def test_weeks_of_being_off_count_once_a_time_server_confirms_them(diary):
    diary.synced = True
    seq = diary.touch()
    diary.switch_off(40 * DAY)
    diary.synced = False
    diary.touch()
    assert Ages(diary.rows).old_seq(DAY) == 0
    diary.synced = True
    assert Ages(diary.rows).old_seq(40 * DAY) == seq


@pytest.mark.parametrize("witness", ["uptime", "time server", "none", "no readings"])
def test_a_vault_that_is_used_for_a_moment_each_night_ages(diary, witness):
    diary.synced = witness == "time server"
    for _ in range(40):
        diary.touch()
        if witness == "uptime":
            diary.true += DAY
        else:
            diary.switch_off(DAY)
    if witness == "no readings":
        diary.catalog.run(clocks.take_back_readings, 0)
    head = diary.touch()
    short = {"none": 2, "no readings": 1}.get(witness, 0)
    assert Ages(diary.rows).old_seq(30 * DAY) == head - 30 - short


def test_readings_stay_few_and_ages_close(diary):
    for _ in range(3000):
        diary.true += SECOND
        head = diary.touch()
    assert len(clocks.readings_newest_first(diary.rows)) < 700
    assert 2000 <= head - Ages(diary.rows).old_seq(2000 * SECOND) <= 2060


@pytest.mark.parametrize("error", [YEAR, -YEAR, 3 * DAY])
@pytest.mark.parametrize("reboot", [False, True])
def test_certain_a_jump_thins_no_snapshot(diary, error, reboot):
    def take(name):
        diary.apply([TakeSnapshot(diary.shown(), name)])

    def thinned():
        return [each.name for each in snapshots.to_thin(diary.rows, "*", 3, 0, 0)[1]]

    for day in range(4):
        diary.true += DAY
        take(f"day-{day}")
    assert thinned() == ["day-0"]
    for name, diary.error in ("wrong", error), ("right", 0):
        diary.true += 2 * MINUTE
        if reboot:
            diary.switch_off(0)
        take(name)
        assert not {"day-1", "day-2", name}.intersection(thinned())
    for day in range(4, 7):
        diary.true += DAY
        take(f"day-{day}")
    assert len(thinned()) == 6
