"""Writers, dedup hits, restores and readers against prune, gc and repack."""

import errno
import random
import shutil
import stat
import threading
import time
from contextlib import suppress
from itertools import chain, product, takewhile

import pytest
import trio

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import garbage, snapshots
from bvfs.folder import storage
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make, TakeSnapshot
from bvfs.stores.protocol import StoreUnavailable
from bvfs.stores.retrying import Backoff, RetryingStore
from bvfs.vault.maintenance.upkeep_runner import VaultKeeper
from tests.backups import recovered
from tests.mounts import KIB, MIB, SEED, noise
from tests.stores.faulty import FaultyStore
from tests.vaults import driving

# Few, so that writers keep meeting chunks that are about to be freed.
BLOBS = [noise(seed, size) for seed, size in enumerate([300] * 6 + [60 * KIB] * 3 + [MIB] * 2)]
FAULTS = {"fail": 0.05, "stall": 0.1, "lose_reply": 0.1, "cut": 0.05}


class Crash(Exception):
    pass


@pytest.fixture
def faulty(monkeypatch):
    """The stores of the vaults opened so far. A few of their faults outlast the retries."""
    stores, store_of = [], storage.store_of

    def faulty_store_of(folder, settings):
        stores.append(FaultyStore(store_of(folder, settings), SEED + len(stores)))
        return RetryingStore(stores[-1], Backoff(attempts=3, first_pause=0.001))

    monkeypatch.setattr(storage, "store_of", faulty_store_of)
    return stores


class Race:
    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.may_hold = {}  # For each path, what a crash may leave there; None is no file.
        self.written = set()  # Every path, with all that it was ever to hold.
        self.snapshots = {}
        self.reads = self.restores = self.deleted_packs = 0

    async def run(self, vault, steps):
        """Crash just before or after upkeep's so-manieth commit, with all else under way."""
        self.vault, self.steps = vault, steps
        with suppress(Crash):
            async with trio.open_nursery() as nursery:
                self.scope = nursery.cancel_scope
                for number in range(3):
                    nursery.start_soon(self.work, b"/file-%d" % number)
                nursery.start_soon(self.prune)
                nursery.start_soon(self.collect)

    def step(self):
        self.steps -= 1
        if self.steps < 0:
            self.scope.cancel()
            raise Crash

    async def prune(self):
        while True:
            await self.vault.prune(keep=self.chance.randrange(2))
            await trio.sleep(self.chance.random() / 30)

    async def collect(self):
        while True:
            with suppress(StoreUnavailable, Crash):
                self.deleted_packs += (await self.vault.collect()).deleted_packs
            await trio.sleep(0)

    async def work(self, path):
        actions = [self.write, self.write, self.append, self.patch, self.restore, self.read_deleted]
        past = []
        while True:
            await self.chance.choice(actions)(path, past)
            now = self.may_hold.setdefault(path, [None])[-1]
            await self.vault.settle()
            self.may_hold[path] = [now]
            if now is not None:
                past.append((self.vault.rows.content(self.vault.node(path)), now))
                await self.expect(lambda: self.vault.read(path), now)
            if now is not None and not self.snapshots:
                await self.vault.apply(TakeSnapshot(time.time_ns(), str(time.time_ns())))
                self.snapshots[self.vault.rows.content(self.vault.node(path))] = now
            await trio.sleep(self.chance.random() / 100)

    def will_hold(self, path, *states):
        self.may_hold.setdefault(path, [None]).extend(states)
        self.written.update((path, state) for state in states)

    async def expect(self, read, data):
        """The right bytes, or word that the store is away. Never damage."""
        self.vault.parts.reader.cache.clear()
        with suppress(StoreUnavailable):
            assert bytes(await read()) == data
            self.reads += 1

    async def write(self, path, _past):
        data = self.chance.choice(BLOBS)
        self.will_hold(path, b"", data)
        await self.vault.write(path, data)

    async def append(self, path, _past):
        more = self.chance.choice(BLOBS[:9])
        self.will_hold(path, b"", (self.may_hold.get(path, [None])[-1] or b"") + more)
        await self.vault.append(path, more)

    async def patch(self, path, _past):
        """Once it is pruned, its old chunk is trimmed, and other writers may want that whole."""
        if data := self.may_hold.get(path, [None])[-1]:
            at, new = self.chance.randrange(len(data)), self.chance.randbytes(100)
            self.will_hold(path, data[:at] + new + data[at + len(new) :])
            await self.vault.overwrite(path, at, new)

    async def restore(self, path, past):
        if not past:
            return
        content, data = self.chance.choice(past[-6:])
        await self.read_deleted(path, past)
        self.will_hold(path, data)
        mode = stat.S_IFREG | 0o644
        try:
            make = Make(time.time_ns(), new_id(), ROOT, path[1:], mode, 0, 0, content=content)
            await self.vault.apply(make)
            self.restores += 1
        except BvfsError as error:
            assert error.errno == errno.ESTALE
            self.will_hold(path, None)

    async def read_deleted(self, path, _past):
        if (data := self.may_hold.get(path, [None])[-1]) is not None:
            handle = await self.vault.open(path, 0)
            self.will_hold(path, None)
            await self.vault.remove(path)
            await trio.sleep(self.chance.random() / 10)
            await self.expect(lambda: self.vault.files.read(handle, 0, len(data)), data)
            await self.vault.files.release(handle)

    async def verify(self, vault):
        assert await vault.check() == []
        for path, states in self.may_hold.items():
            found = await vault.read(path) if vault.node(path) else None
            assert found in states
            self.may_hold[path] = [found]
        for content, data in self.snapshots.items():
            assert b"".join(vault.parts.reader.stream(content)) == data
        # A snapshot also holds the other writers' files, and may outlive a crash of its taker.
        for snapshot, path in product(snapshots.every(vault.rows), self.may_hold):
            if node := vault.node(path, snapshot.seq):
                content = vault.rows.content(node)
                self.snapshots[content] = b"".join(vault.parts.reader.stream(content))
                assert (path, self.snapshots[content]) in self.written


@pytest.fixture(params=["embedded", "folder", "minio"])
def store(request, tmp_path):
    if request.param == "minio":
        return request.getfixturevalue("bucket").url
    return (tmp_path / "store").as_uri() if request.param == "folder" else None


async def test_kept_and_honest_hold_in_a_race_and_the_space_comes_back(
    tmp_path, monkeypatch, faulty, store
):
    race, commit = Race(SEED), VaultKeeper._commit
    url = store or (tmp_path / "vault/store").as_uri()

    async def commit_or_crash(keeper, step):
        race.step()
        await commit(keeper, step)
        race.step()

    def is_thorough():
        injected = (sum(each.injected[fault] for each in faulty) for fault in FAULTS)
        return race.deleted_packs and all(injected)

    # A step takes far longer on a bucket, and the folder has the same cache and uploads.
    rounds = (3, 12, 27) if url.startswith("s3:") else range(0, 40, 5)
    for steps in chain(rounds, takewhile(lambda _: not is_thorough(), [35] * 12)):
        with suppress(Crash), monkeypatch.context() as patch:
            async with driving(tmp_path / "vault", store=store, cache_size=MIB) as vault:
                await race.verify(vault)
                patch.setattr(VaultKeeper, "_commit", commit_or_crash)
                vars(faulty[-1]).update(FAULTS)
                await race.run(vault, steps)
                raise Crash
        found, _ = await recovered(url, tmp_path / "copy")  # No gc took what the backup needs.
        assert not found.damage
    async with driving(tmp_path / "vault") as vault:
        await race.verify(vault)
        for path in race.may_hold:
            if vault.node(path):
                race.will_hold(path, None)
                await vault.remove(path)
        await vault.prune()
        await vault.collect()
        await race.verify(vault)
        assert await vault.stored_bytes() < sum(map(len, race.snapshots.values())) + KIB
    assert race.reads and race.restores and race.deleted_packs
    assert all(sum(store.injected[fault] for store in faulty) for fault in FAULTS)


async def test_kept_after_a_crash_at_each_step_of_a_collection(tmp_path, monkeypatch):
    monkeypatch.setattr(garbage, "BATCH_ROWS", 3)
    kept, crashes = {b"/%d" % n: BLOBS[n] for n in (0, 2, 6, 9)}, []
    async with driving(tmp_path / "vault") as vault:
        for number, data in enumerate(BLOBS):
            await vault.write(b"/%d" % number, data)
            if b"/%d" % number not in kept:
                await vault.remove(b"/%d" % number)
            if number % 4 == 0:
                await vault.commits.sync()
        await vault.prune()

        def crash():
            crashes.append(vault.crash_copy(tmp_path / f"crash-{len(crashes)}"))

        def crash_around(owner, name):
            def wrapped(*arguments, act=getattr(owner, name), **options):  # noqa: B008
                crash()
                result = act(*arguments, **options)
                crash()
                return result

            patch.setattr(owner, name, wrapped)

        with monkeypatch.context() as patch:
            crash_around(VaultKeeper, "commit")
            for name in "adopt", "delete":
                crash_around(vault.parts.packs.store, name)
            await vault.collect()
    assert len(crashes) > 20
    for folder in crashes:
        async with driving(folder) as vault:
            assert await vault.check() == []
            await vault.collect()
            assert {path: await vault.read(path) for path in kept} == kept
            assert await vault.stored_bytes() < sum(map(len, kept.values())) + 2 * KIB
        shutil.rmtree(folder)


async def test_kept_a_vault_that_forgets_during_a_backup_is_not_taken_for_a_clone(
    vault, monkeypatch
):
    for name in b"/a", b"/b":
        await vault.write(name, BLOBS[0])
        await vault.commits.sync()
    for name in b"/b", b"/a":
        await vault.write(name, BLOBS[1])
    await vault.settle()
    await vault.commits.sync()
    stored = vault.rows.head()
    await vault.write(b"/a", BLOBS[2])
    for name in b"/a", b"/b":
        await vault.remove(name)
    change, forgot = Rows.change, []

    def forgetting_after(rows, seq):
        found = change(rows, seq)
        if seq == stored and not forgot and threading.current_thread() != threading.main_thread():
            forgot.append(seq)
            trio.from_thread.run(vault.prune)
        return found

    monkeypatch.setattr(Rows, "change", forgetting_after)
    await vault.commits.sync()
    assert forgot and vault.rows.change(stored).seq > stored and await vault.check() == []
