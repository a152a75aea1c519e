"""What a round pushes by itself, and when it pauses for a busy mount."""

import math
from types import SimpleNamespace

import pytest
import trio

from bvfs.protocol import wire
from bvfs.replica import rounds
from bvfs.vault import cpu_load
from tests.mounts import MIB, noise


@pytest.fixture
async def paused(pair, monkeypatch, nursery):
    """A device whose round has sent one batch of several, and whose loop looks busy."""
    one, _ = pair
    await one.sync()
    load = SimpleNamespace(used=0, rate=1, looks=0)

    def thread_time():
        load.used, load.looks = load.used + load.rate, load.looks + 1
        return load.used

    monkeypatch.setattr(cpu_load, "time", SimpleNamespace(thread_time=thread_time))
    monkeypatch.setattr(rounds, "_PAUSE_SECONDS", 1000)
    monkeypatch.setattr(rounds, "_OVERDUE", math.inf)
    monkeypatch.setattr(wire, "PUSH_OPERATIONS", 30)
    for number in range(100):
        await one.mkdir(b"/%d" % number)
    done = trio.Event()

    async def push():
        await one.remote.rounds._round(one.remote.rounds._push_behind)
        done.set()

    nursery.start_soon(push)
    while load.looks < 6:
        await trio.sleep(0.01)
    assert one.vault.status()["pending_changes"] == 70
    return one, load, done


async def test_it_goes_on_once_the_mount_is_quiet(paused):
    one, load, done = paused
    load.rate = 0
    await done.wait()
    assert one.vault.status()["pending_changes"] == 0


async def test_it_does_not_keep_a_command_waiting(paused):
    one, *_ = paused
    await one.sync()
    assert one.vault.status()["pending_changes"] == 0


async def test_old_changes_do_not_pause(paused, monkeypatch):
    one, load, done = paused
    monkeypatch.setattr(rounds, "_OVERDUE", 0)
    load.rate = 0
    while one.vault.status()["pending_changes"] == 70:
        await trio.sleep(0.01)
    looks = load.looks
    await done.wait()
    assert (one.vault.status()["pending_changes"], load.looks) == (0, looks)


async def test_a_change_is_not_pushed_ahead_of_a_save_that_is_being_sealed(pair, monkeypatch):
    monkeypatch.setattr("bvfs.vault.write.saves._OUTWAIT_SECONDS", math.inf)
    one, two = pair
    await one.write(b"/data", b"old")
    await one.sync()
    await one.write(b"/data", data := noise(0, MIB))
    await one.mkdir(b"/done")
    await one.remote.rounds._round(one.remote.rounds._push_behind)
    await two.sync()
    assert two.node(b"/done")
    assert await two.read(b"/data") == data
