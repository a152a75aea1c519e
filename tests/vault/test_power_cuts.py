"""The Durable invariant under power cuts, which lose more than SIGKILL does."""

import copy
import os
import random
import shutil
from contextlib import closing

import pytest
import trio

from bvfs.vault import commits
from bvfs.vault.creation import create_vault
from bvfs.vault.folder import VaultFolder
from tests.mounts import KIB, SCALE, SEED, noise
from tests.vault.power import Disk
from tests.vaults import driving

PAGE = 4 * KIB


class Lost(Exception):
    pass


class Load:
    """Each promise lists what a range may hold after a cut: its synced bytes, or any later ones."""

    def __init__(self, vault, dice):
        self.vault, self.dice, self.promises = vault, dice, {}

    def _may_hold(self, place, data):
        if place in self.promises:
            self.promises[place].append(data)

    async def replace(self, rounds):
        for _ in range(rounds):
            data = self.dice.randbytes(self.dice.choice([10, 20 * KIB, 300 * KIB]))
            await self.vault.write(b"/new", data)
            self._may_hold((b"/replaced", 0, None), data)
            await self.vault.move(b"/new", b"/replaced")
            if self.dice.random() < 0.6:
                await (self.vault.commits.sync if self.dice.random() < 0.3 else self.commit)()
                self.promises[b"/replaced", 0, None] = [data]

    async def commit(self):
        await self.vault.commits.commit()

    async def database(self, rounds):
        handle = await self.vault.open(b"/database")
        for _ in range(rounds):
            pages = self.dice.sample(range(24), self.dice.choice([1, 12]))
            writes = {(b"/database", n * PAGE, PAGE): self.dice.randbytes(PAGE) for n in pages}
            for place, data in writes.items():
                self._may_hold(place, data)
                await self.vault.files.write(handle, place[1], data)
            await self.vault.files.fsync(handle.node)
            self.promises.update({place: [data] for place, data in writes.items()})
            if self.dice.random() < 0.2:
                await self.vault.files.release(handle)
                handle = await self.vault.open(b"/database")
        await self.vault.files.release(handle)

    async def log(self, rounds):
        handle, size = await self.vault.open(b"/log", os.O_WRONLY | os.O_APPEND), 0
        for number in range(rounds):
            data = noise(number, self.dice.choice([100, 40 * KIB]))
            await self.vault.files.write(handle, size, data)
            await self.vault.files.fsync(handle.node)
            self.promises[b"/log", size, len(data)] = [data]
            size += len(data)
        await self.vault.files.release(handle)


async def survive_cuts(tmp_path, monkeypatch, seed, ignores=lambda path: False):
    """Cut the power before each sync of a load, and open what is left. Returns how many cuts."""
    print("seed", seed)
    monkeypatch.setattr(commits, "_WAL_COMMITS", 7)
    create_vault(VaultFolder(root := tmp_path / "vault"))
    dice, cuts = random.Random(seed), []
    with closing(Disk(root, monkeypatch)) as disk:
        async with driving(root) as vault:
            load, disk.ignores = Load(vault, dice), ignores
            disk.before_sync = lambda: cuts.append(
                (disk.image(tmp_path / str(len(cuts)), dice), copy.deepcopy(load.promises))
            )
            async with trio.open_nursery() as nursery:
                for work in load.replace, load.database, load.log:
                    nursery.start_soon(work, 10)
    for image, promises in cuts:
        try:
            await verify(image, promises)
        except Exception as error:
            raise Lost(f"at cut {image.name}") from error
        shutil.rmtree(image)
    return len(cuts)


async def verify(image, promises):
    async with driving(image) as after:
        files = {path: await after.read(path) for path in {place[0] for place in promises}}
        for (path, start, length), allowed in promises.items():
            assert files[path][start:][:length] in allowed, (path, start)
        assert await after.check() == []


@pytest.mark.parametrize("round", range(int(2 * SCALE)))
async def test_durable_after_a_power_cut_at_every_sync(tmp_path, monkeypatch, round):
    assert await survive_cuts(tmp_path, monkeypatch, f"{SEED} {round}") > 50


@pytest.mark.parametrize(
    "unsynced", ["outbox/*", "outbox", "spools/*", "spools", "catalog.db-wal", "store/packs/*"]
)
async def test_a_sync_that_is_left_out_is_caught(tmp_path, monkeypatch, unsynced):
    with pytest.raises(Lost):
        for seed in range(5):
            await survive_cuts(tmp_path / str(seed), monkeypatch, seed, lambda p: p.match(unsynced))
