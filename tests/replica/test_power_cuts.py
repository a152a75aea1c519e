"""A replica that loses power keeps what was fsynced, converges, and pushes nothing twice.

Its server goes on, so an image cannot be put by for later. Each cut ends one life of the replica,
and the next life starts from what that cut left.
"""

import copy
import itertools
import random
import shutil
from collections import Counter
from contextlib import closing

import pytest
import trio

from bvfs.catalog.tables import provisional
from bvfs.model.operations import decode
from bvfs.vault.write import commit_loop
from tests.mounts import KIB, SCALE, SEED
from tests.replicas import converge, devices
from tests.vault.power import Disk, skip_real_syncs
from tests.vault.promises import Load, Lost, judging, verify

NAMES = {b"log", b"new", b"replaced", b"database", b"theirs", b"closed", b"open", b"folder"}
END = None  # In place of a sync's number: after the last.


class Dice(random.Random):
    """Every life does the same work, with bytes that the server does not have yet."""

    def __init__(self, life):
        super().__init__(3)
        self.randbytes = random.Random(life).randbytes


async def unsent(load):
    """It leaves a file in a pack, and an open one whose writes are too many for the spool's row."""
    await load.vault.write(b"/closed", data := load.dice.randbytes(20 * KIB))
    await load.vault.settle()
    load.promises[b"/closed", 0, None] = [data]
    handle = await load.vault.open(b"/open")
    await load.vault.pour(handle, 0, data := load.dice.randbytes(48 * KIB))
    await load.vault.files.fsync(handle.node)
    load.promises[b"/open", 0, None] = [data]


async def two_rounds(load):
    await unsent(load)
    await load.vault.pull()  # Another device's change goes under the pending ones.
    await load.replace(2)
    await load.vault.mkdir(b"/folder")
    await load.vault.remote.rounds.catch_up()  # Unlike `sync`, it starts with work uncommitted.
    await load.log(2)
    await load.database(1)
    await load.vault.sync()


async def live(root, url, monkeypatch, dice, syncs, work, ignores):
    """Work until this many syncs are done. Returns the promises, and whether work was left."""
    load, counted, promises = Load(None, Dice(dice.random())), itertools.count(), []
    with monkeypatch.context() as patch, closing(Disk(root, patch)) as disk:

        def cut():
            disk.image(root.with_name("image"), dice)
            promises.append(copy.deepcopy(load.promises))

        def before_sync():
            if next(counted) == syncs:
                cut()
                load.vault.network.offline = True
                working.cancel()

        async with devices(root, url, "one") as (load.vault,):
            disk.ignores, disk.before_sync = ignores, before_sync
            with trio.CancelScope() as working:
                await work(load)
            disk.before_sync = lambda: None
            if not promises:
                cut()
    shutil.rmtree(root)
    root.with_name("image").rename(root)
    return promises[0], working.cancel_called


async def require_whole(one, two, promises):
    await verify(one, promises)
    tree = await converge(one, two)
    await verify(two, promises)
    assert {b"theirs"} <= tree.keys() <= NAMES and not provisional.has_parked(one.rows)
    pushed = Counter()
    while changes := two.rows.changes(pushed.total()):
        pushed.update((type(each), each.time) for each in (decode(c.operation) for c in changes))
    assert max(pushed.values()) == 1


async def survive_cuts(tmp_path, monkeypatch, url, seed, cuts, work, ignores=lambda path: False):
    """Cut the power at the syncs with these numbers. Returns the first that the work lacks."""
    print("seed", seed)
    monkeypatch.setattr(commit_loop, "_WAL_COMMITS", 7)
    skip_real_syncs(monkeypatch)
    root, dice = tmp_path / "disk", random.Random(seed)
    async with devices(tmp_path, url, "two") as (two,):
        async with devices(root, url, "one"):
            pass
        for syncs in cuts:
            await two.write(b"/theirs", dice.randbytes(100))
            await two.sync()
            promises, was_cut_short = await live(root, url, monkeypatch, dice, syncs, work, ignores)
            with judging(f"at the cut before sync {syncs}"):
                async with devices(root, url, "one") as (one,):
                    await require_whole(one, two, promises)
                    for name in await one.tree():
                        await one.remove(b"/" + name)
                    await converge(one, two)
            if not (was_cut_short or syncs is END):
                return syncs
            shutil.rmtree(root / "one/cache")  # Or each image would be larger than the last.


async def test_durable_and_convergent_after_a_power_cut(by_hand, api, tmp_path, monkeypatch):
    step = max(int(5 / SCALE), 1)  # A longer run cuts at every sync.
    cuts = itertools.count(random.Random(SEED).randrange(step), step)
    assert await survive_cuts(tmp_path, monkeypatch, api.url, SEED, cuts, two_rounds) > 30


@pytest.mark.parametrize("unsynced", ["outbox/*", "outbox", "spools/*", "spools", "catalog.db-wal"])
async def test_a_sync_that_is_left_out_is_caught(by_hand, api, tmp_path, monkeypatch, unsynced):
    with pytest.RaisesGroup(Lost, flatten_subgroups=True):
        await survive_cuts(
            tmp_path, monkeypatch, api.url, 0, [END] * 30, unsent, lambda p: p.match(unsynced)
        )
