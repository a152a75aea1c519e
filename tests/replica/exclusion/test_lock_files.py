"""Programs that empty a lock file as they open it, as `9> pid` does, and write to it once locked.

Pulls, pushes and other programs come between any two of their steps.
"""

import os
import random

import pytest
import trio

from bvfs.replica.exclusion.locks import LockRequest
from tests.mounts import SCALE, SEED
from tests.replicas import converge


async def lock_twice(device, name, turn, holders):
    """Takes each step when it gets a turn. A failing test prints the steps."""

    async def step(what):
        await turn.acquire()
        print(name, what)

    locks = device.remote.exclusion.locks
    for number in range(2):
        await step("opens")
        handle = await device.open(b"/pid", os.O_WRONLY | os.O_TRUNC)
        await step("locks")
        await locks.acquire(LockRequest(handle, id(handle)), device.by, wait=True)
        holders.append(name)
        await step("writes")
        await device.pour(handle, 0, f"{name} {number}".encode())
        await step("closes")
        assert holders == [name]
        holders.clear()
        locks.close(handle)
        await device.files.release(handle)


@pytest.mark.parametrize("case", range(round(4 * SCALE)))
async def test_a_lock_file_has_one_holder_and_no_conflict_copy(pair, case):
    rng, holders = random.Random(f"{SEED} {case}"), []
    if case % 2:
        await pair[0].write(b"/pid", b"old 0")
        await converge(*pair)
    turns = {name: trio.Semaphore(0) for name in ("1st", "2nd", "3rd", "4th")}
    with trio.fail_after(120):
        async with trio.open_nursery() as nursery:
            for device, (name, turn) in zip(pair * 2, turns.items(), strict=True):
                nursery.start_soon(lock_twice, device, name, turn, holders)
            while nursery.child_tasks:
                if rng.random() < 0.3:
                    device = rng.choice(pair)
                    exchange = rng.choice([device.pull, device.sync, device.remote.rounds.catch_up])
                    print("device", pair.index(device) + 1, exchange.__name__)
                    await exchange()
                elif not (turn := rng.choice([*turns.values()])).value:
                    turn.release()
                await trio.sleep(0.002)
    assert list(await converge(*pair)) == [b"pid"]


async def test_a_pull_between_opening_and_locking_leaves_no_conflict_copy(pair):
    one, two = pair
    await one.write(b"/pid", b"old")
    await converge(one, two)
    locks, handle = two.remote.exclusion.locks, await two.open(b"/pid", os.O_WRONLY | os.O_TRUNC)
    await one.write(b"/pid", b"one")
    await one.sync()
    await two.pull()
    await locks.acquire(LockRequest(handle, 1), two.by, wait=True)
    await two.pour(handle, 0, b"two")
    locks.close(handle)
    await two.files.release(handle)
    assert await converge(two, one) == {b"pid": b"two"}


@pytest.mark.parametrize("emptied_first", [False, True])
async def test_an_edit_wins_over_an_emptying(pair, emptied_first):
    one, two = pair
    await one.write(b"/pid", b"old")
    await converge(one, two)
    await one.write(b"/pid", b"")
    await two.write(b"/pid", b"new")
    assert await converge(*(pair if emptied_first else pair[::-1])) == {b"pid": b"new"}
