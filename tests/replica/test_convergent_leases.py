"""Devices take turns at a locked file, a real SQLite database and a real git repository.

They are cut off, paused past their lease, or killed while they hold one, and the server restarts.
"""

import errno
import math
import os
import random
from contextlib import AsyncExitStack, suppress

import pytest
import trio

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.limits import CONFLICT_MARK
from bvfs.model.operations import Save, content_in, decode, nodes_in, places_in
from bvfs.namespace import paths
from bvfs.replica.exclusion import access
from bvfs.replica.exclusion.locks import LockRequest
from bvfs.replica.leases import requests
from bvfs.stores.protocol import StoreUnavailable
from tests.groups import ENDS, copy_of, databases_in, insert, require_sound, working
from tests.locking import flocked, grants
from tests.mounts import SCALE, SEED
from tests.replicas import Network, converge, devices
from tests.repositories import commit, git, repository
from tests.server.leasing import lapse
from tests.servers import running_api

STEPS = 50
LOCK, DATABASE, REPOSITORY = LEASED = b"/lock", b"/app.db", b"/repo/.git"
# What each lease protects, and the bytes that a program locks for it.
GUARDED = {
    LOCK: [b"/list"],
    DATABASE: [DATABASE, b"/app.db-wal", b"/app.db-journal"],
    REPOSITORY: [REPOSITORY + b"/refs/heads/main"],
}
LOCKED = {LOCK: (LOCK, 0), DATABASE: (DATABASE, 1 << 30), REPOSITORY: (REPOSITORY + b"/config", 0)}


class Story:
    """What all the users have committed, and under which leases."""

    def __init__(self, tenant, rng):
        self.tenant, self.rng, self.users = tenant, rng, []
        self.committed = {leased: set() for leased in LEASED}
        self.leased_lists = set()  # The manifests of those that were written under a lease.
        self.seqs = {}  # By token: what the server said to pull to.

    def require_one_writer_under_each_lease(self):
        """Since a lease was granted, only its holder has changed what it protects."""
        for user in self.users:
            self.seqs |= {grant.token: grant.seq for grant in grants(user.device) if grant.seq}
        with self.tenant.server.pool.session(self.tenant.id, steady=True) as session:
            held = session.query("SELECT path, device, token FROM lease WHERE is_granted")
            assert len({path for path, *_ in held}) == len({each[:2] for each in held})
            rows = Rows(session)
            for path, device, token in held:
                for change in rows.changes(self.seqs.get(token, rows.head()), 10**6):
                    if change.device != device:
                        assert not self._intrudes(rows, change, path), (path, change)

    def _intrudes(self, rows, change, leased):
        op = decode(change.operation)
        if leased == LOCK:  # It is advisory, so a device that is alone may write there.
            content = content_in(op)
            if not (content and content.manifest in self.leased_lists):
                return False
        elif not (isinstance(op, Save) or places_in(op)):
            return False
        moments = change.seq - 1, change.seq
        nodes = (paths.find(rows, path, seq) for path in GUARDED.get(leased, ()) for seq in moments)
        return any(node and node.id in nodes_in(op) for node in nodes)


class Program:
    """One device's, which holds at most one lock."""

    def __init__(self, device, story):
        self.device, self.story, self.rng = device, story, story.rng
        self.leased = self.handle = None
        self.is_under_lease = False  # Whether the lock was taken under one, and not alone.

    @property
    def exclusion(self):
        return self.device.remote.exclusion

    async def lock(self, leased=None, wait=False):
        if self.handle:
            return
        leased = leased or self.rng.choice(LEASED)
        path, start = LOCKED[leased]
        handle = await self.device.open(path, os.O_RDONLY)
        asked = LockRequest(handle, id(handle), is_flock=not start, start=start)
        try:
            await self.exclusion.locks.acquire(asked, self.device.by, wait=wait)
            self.leased, self.handle = leased, handle
            lease = self.exclusion.table.by_place.get(paths.place(self.device.rows, leased))
            self.is_under_lease = bool(lease and lease.grant)
        except BvfsError as error:
            assert error.errno == errno.EAGAIN and not wait
            self.exclusion.locks.close(handle)
            await self.device.files.release(handle)

    async def unlock(self):
        if handle := self.handle:
            self.leased = self.handle = None
            self.exclusion.locks.close(handle)
            await self.device.files.release(handle)

    async def commit(self):
        """The work is done on a copy of the tree, so no pull may come in between."""
        await self.lock()
        if not self.handle:
            return None
        device, name = self.device, f"n{self.rng.getrandbits(40)}"
        async with device.remote.rounds._lock:
            try:
                await device.tree()
            except StoreUnavailable:  # It lacks some of the bytes.
                return None
            if self.leased == DATABASE:
                await insert(device, name, self.rng.choice(ENDS))
            elif self.leased == REPOSITORY:
                async with working(device) as folder:
                    commit(folder / "repo", name)
            else:
                await device.write(b"/list", await device.read(b"/list") + f"{name}\n".encode())
            await device.settle()
            if self.leased == LOCK and self.is_under_lease:
                self.story.leased_lists.add(device.rows.content(device.node(b"/list")).manifest)
        self.story.committed[self.leased].add(name)
        return name

    async def take_a_turn(self):
        await self.commit()
        await self.unlock()

    def fall_silent(self):
        """For longer than a lease lasts, by the server's clock and by its own."""
        self.device.network.offline = True
        for grant in grants(self.device):
            grant.until = -math.inf
        sql, tenant = "SELECT token FROM lease WHERE device = ?", self.story.tenant
        for (token,) in tenant.server.pool.query(tenant.id, sql, self.device.remote.peer.device):
            lapse(tenant, token)

    async def be_cut_off(self):
        self.device.network.offline = True
        if self.rng.random() < 0.7:
            self.fall_silent()

    async def come_back(self):
        self.device.network.offline = False
        await self.talk()

    async def be_overtaken(self, leased):
        """Another device takes the lease meanwhile, and may still have it afterwards."""
        other = self.rng.choice([each for each in self.story.users if each is not self])
        await other.unlock()
        await other.come_back()
        await other.lock(leased)
        if other.handle:
            await self.rng.choice([other.commit, other.take_a_turn, other.talk])()

    async def be_paused(self):
        """It wakes in the middle of its work, and has no idea that time has passed."""
        await self.lock()
        if self.handle:
            with suppress(StoreUnavailable):
                await self.device.tree()
            self.fall_silent()
            await self.be_overtaken(self.leased)
            await self.commit()
            await self.come_back()

    async def be_killed(self):
        await self.commit()
        leased, self.leased, self.handle = self.leased, None, None
        was_offline = self.device.network.offline
        await self.device.kill()
        if leased and self.rng.random() < 0.7:
            self.fall_silent()
            await self.be_overtaken(leased)
        self.device.network.offline = was_offline
        await self.device.start()

    async def talk(self):
        if self.rng.random() < 0.3:
            call = self.rng.choice(["push", "take", "keep", "release"])
            self.device.network.faults[call] = self.rng.choice(Network.FAULTS[:3])
        with suppress(StoreUnavailable):
            await self.device.remote.rounds.catch_up()
            await self.device.tree()

    async def act(self):
        weights = {
            self.take_a_turn: 8,
            self.commit: 3,
            self.unlock: 3,
            self.talk: 3,
            self.come_back: 4,
            self.be_cut_off: 1.5,
            self.be_paused: 1.5,
            self.be_killed: 1.5,
        }
        (action,) = self.rng.choices(list(weights), list(weights.values()))
        with trio.fail_after(60):
            await action()


async def everything_in(device):
    """For each lease: what is under the proper name, and what is anywhere. It must be Whole."""
    async with copy_of(device) as folder:
        lists = {path.name: set(path.read_text().split()) for path in folder.glob("list*")}
        databases = databases_in(folder)
        on_main = set(git(folder / "repo", "log", "--format=%s", "main").split())
        return {
            LOCK: (lists["list"], set().union(*lists.values())),
            DATABASE: (databases["app.db"], set().union(*databases.values())),
            REPOSITORY: (on_main, require_sound(folder / "repo")),
        }


@pytest.mark.parametrize("seed", range(SEED, SEED + math.ceil(SCALE)))
async def test_convergent_and_whole_under_leases(by_hand, tenant, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(os, "fdatasync", lambda _: None)  # A crash here ends only the process.
    monkeypatch.setattr(requests, "OUTAGE_SECONDS", 0.2)
    monkeypatch.setattr(access, "TRY_SECONDS", 0.5)
    story = Story(tenant, rng := random.Random(seed))
    async with AsyncExitStack() as stack:
        api = stack.enter_context(running_api(tenant.server.settings, tmp_path))
        everyone = await stack.enter_async_context(
            devices(tmp_path, api.url, "one", "two", "three")
        )
        first, users = everyone[0], story.users
        users += (Program(device, story) for device in everyone)
        async with working(first) as folder:
            repository(folder / "repo")
            (folder / "lock").touch()
            (folder / "list").write_text("start\n")
        await insert(first, "start")
        await converge(*everyone)

        stops = rng.randrange(STEPS - 4)
        for step in range(STEPS):
            if step == stops:
                await rng.choice(users).commit()
                api.kill()
            elif step == stops + 3:
                api.start()
            await rng.choice(users).act()
            story.require_one_writer_under_each_lease()

        for user in users:
            user.device.network.offline = False
            user.device.network.faults.clear()
            await user.unlock()
        await converge(*everyone)
        await converge(*everyone)
        for leased, (_, anywhere) in (await everything_in(first)).items():
            assert story.committed[leased]
            assert anywhere - {"start"} == story.committed[leased]

        # Now that nothing fails, each sees the work of all before it, with no sync in between.
        monkeypatch.setattr(requests, "OUTAGE_SECONDS", 60)
        for user in users:  # A group's lease from before a crash would have to lapse first.
            user.fall_silent()
            user.device.network.offline = False
        copies = {path for path in await first.tree() if CONFLICT_MARK in path}
        story.committed = {leased: set() for leased in LEASED}
        for leased in LEASED:
            for user in users:
                await user.lock(leased, wait=True)
                await user.take_a_turn()
        assert {path for path in await converge(*everyone) if CONFLICT_MARK in path} == copies
        for leased, (proper, _) in (await everything_in(first)).items():
            assert len(proper & story.committed[leased]) == len(users)
        for device in everyone:
            assert device.rows.changes(0, 10**6) == first.rows.changes(0, 10**6)
            assert device.vault.status()["pending_changes"] == 0


@pytest.mark.parametrize("has_passed", [False, True])
async def test_a_crash_does_not_free_unsent_work_from_its_lease(pair, tenant, has_passed):
    one, two = pair
    await one.write(b"/count", b"0")
    await converge(one, two)
    async with flocked(one, LOCK):
        await one.write(b"/count", b"1")
        await one.settle()
    (grant,) = grants(one)
    await one.kill()
    if has_passed:
        lapse(tenant, grant.token)
    else:
        await one.start()
    with trio.fail_after(20):  # Sooner than a lease lapses.
        async with flocked(two, LOCK):
            seen = await two.read(b"/count")
            await (one.start() if has_passed else trio.sleep(0))
            tree = await converge(one, two)
    assert seen == tree[b"count"] == (b"0" if has_passed else b"1")
    assert b"1" in tree.values()
