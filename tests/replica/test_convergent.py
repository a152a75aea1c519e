"""Devices do random work against the real server.

The network fails, their clocks are wrong, one is copied, and the database loses its last commits.
In some runs the server also prunes and forgets.
"""

import errno
import os
import random
import shutil
import time
from contextlib import AsyncExitStack
from types import SimpleNamespace

import pytest

from bvfs.catalog import scans
from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, ROOT
from bvfs.model.operations import SetAttrs, TakeSnapshot
from bvfs.model.units import DAY, HOUR, SECOND
from bvfs.namespace import paths
from bvfs.namespace.plans.pruning import Policy, planning
from bvfs.stores.protocol import StoreUnavailable
from bvfs.vault.file_clock import file_time
from bvfs_server.db import rewritten
from bvfs_server.db.writing import writing
from bvfs_server.services.admission.gate import OperationGate
from bvfs_server.services.upkeep import forgetting
from tests.catalogs import TESTER
from tests.clocks import OwnClocks
from tests.mounts import SCALE, SEED
from tests.replicas import SAVES, Network, converge, devices
from tests.server.images import Image

NAMES = [b"a", b"b.txt", b"c", b"d", b"e"]
COMMON = [b"", b"what several devices save"]
CLOCK_ERRORS = [0, 0, 30 * SECOND, -HOUR, HOUR, 400 * DAY, -4000 * DAY]
REFUSALS = {errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENOTEMPTY, errno.EINVAL}


class User:
    """Keeps account of the bytes that were saved, and those that someone saw and gave up."""

    def __init__(self, device, clock, rng, saved, given_up):
        self.clock = clock
        self.device, self.rng, self.saved, self.given_up = device, rng, saved, given_up
        self.uncommitted, self.handles = set(), []

    def pick(self, kind=lambda node: True):
        rows = self.device.rows
        found = [b"/" + path for path, node in paths.walk(rows, rows.node(ROOT)) if kind(node)]
        return self.rng.choice(found) if found else None

    def file(self):
        return self.pick(lambda node: node.is_file)

    def place(self):
        return paths.join(self.pick(lambda node: node.is_folder), self.rng.choice(NAMES))

    def fresh(self):
        return b"<%d>" % self.rng.getrandbits(60)

    def give_up(self, *places):
        for node in map(self.device.node, places):
            if node and node.is_file:
                self.given_up.add(self.device.rows.content(node).manifest)

    def note(self, node):
        if (node := self.device.rows.node(node)).links:
            self.uncommitted.add(self.device.rows.content(node).manifest)

    def is_free_for_a_file(self, path):
        nodes = [self.device.node(path), self.device.node(path + b"~")]
        is_open = {handle.node for handle in self.handles}
        return all(node.is_file and node.id not in is_open for node in nodes if node)

    async def save(self):
        path = (self.rng.random() < 0.6 and self.file()) or self.place()
        if self.is_free_for_a_file(path):
            common = self.rng.random() < 0.15
            self.give_up(path, path + b"~")
            data = self.rng.choice(COMMON) if common else self.fresh()
            await self.device.save(path, data, self.rng.choice(list(SAVES)))
            if not common:
                self.note(self.device.node(path).id)

    async def append(self):
        """As the kernel does it: at the size that it knew before a pull that overtakes `open`."""
        device = self.device
        if not (path := self.file()):
            return
        known = device.files.current(device.node(path))
        if self.rng.random() < 0.5:
            await self.talk()
        if (node := device.node(path)) and self.is_free_for_a_file(path):
            self.give_up(path)
            node = device.files.current(node)  # A crash may have left it emptied, but unsealed.
            offset, line = (known if known.inode == node.inode else node).size, self.fresh()
            handle = await device.open(path, os.O_WRONLY | os.O_APPEND)
            assert await device.files.write(handle, offset, line) == node.size
            await device.files.release(handle)
            await device.parts.saves.seal_closed()
            self.note(handle.node)

    async def make_folder(self):
        await self.device.mkdir(self.place())

    async def remove(self):
        if (top := self.pick()) != b"/":
            for path, _ in reversed(list(paths.walk(self.device.rows, self.device.node(top)))):
                self.give_up(paths.join(top, path))
                await self.device.remove(paths.join(top, path))

    async def move(self):
        if (path := self.pick()) != b"/":
            self.give_up(new := self.place())
            await self.device.move(path, new)

    async def exchange(self):
        if b"/" not in (both := (self.pick(), self.pick())):
            first, second = (paths.place(self.device.rows, path) for path in both)
            await self.device.names.rename(*first, *second, TESTER, exchange=True)

    async def link(self):
        if path := self.file():
            place = paths.place(self.device.rows, self.place())
            await self.device.names.link(self.device.node(path).id, *place, TESTER)

    async def set_attributes(self):
        node, names = self.device.node(self.pick()), self.device.names
        await names.set_attrs(
            SetAttrs(file_time(), node.id, self.rng.choice([0o755, 0o700])), TESTER
        )
        await names.set_xattr(node.id, b"user.x", None if node.xattrs else self.fresh(), TESTER)

    async def snapshot(self):
        await self.device.vault.commands.apply([TakeSnapshot(file_time(), "s")], TESTER)

    async def empty(self):
        """A file that is new gets no version by this."""
        path = (self.rng.random() < 0.7 and self.file()) or self.place()
        if self.is_free_for_a_file(path):
            self.give_up(path)
            await self.device.write(path, b"")

    async def open(self):
        """Other devices may see it new or emptied before it is written."""
        path = (self.rng.random() < 0.7 and self.file()) or self.place()
        if self.is_free_for_a_file(path):
            if truncation := self.rng.choice([0, 0, os.O_TRUNC]):
                self.give_up(path)
            self.handles.append(await self.device.open(path, os.O_RDWR | truncation))

    async def write_and_close(self):
        if self.handles:
            handle, device = self.handles.pop(0), self.device
            node = device.rows.node(handle.node)
            self.given_up.add(device.rows.content(node).manifest)
            await device.files.write(handle, 0, data := self.fresh().ljust(100))
            await device.files.truncate(handle.node, len(data), TESTER)
            if self.rng.random() < 0.5:
                await self.talk()
            assert bytes(await device.files.read(handle, 0, 1000)) == data
            await device.files.release(handle)
            await device.parts.saves.seal_closed()
            self.note(handle.node)

    async def commit(self):
        await self.device.commits.commit()
        self.saved |= self.uncommitted

    async def crash(self):
        if self.rng.random() < 0.5:
            await self.commit()
        self.uncommitted.clear()
        self.handles.clear()
        await self.device.crash()

    async def set_clock(self):
        self.clock.error = self.rng.choice(CLOCK_ERRORS)

    async def copy_vault(self, name):
        """As an image of the disk does. Both go on with whatever was not yet sent."""
        await self.commit()
        self.handles.clear()
        await self.device.kill()
        path = self.device.folder.path
        shutil.copytree(path, path.with_name(name))
        await self.device.start()

    async def go_offline_or_return(self):
        self.device.network.offline = self.rng.random() < 0.4

    async def talk(self):
        network, rng, rounds = self.device.network, self.rng, self.device.remote.rounds
        if rng.random() < 0.4:
            call = rng.choice(["push", "push", "push", "pull", "commit", "presign", "hello"])
            network.faults[call] = rng.choice(Network.FAULTS)
        try:
            await (rounds.catch_up() if rng.random() < 0.7 else self.device.pull())
        except StoreUnavailable:
            assert self.device.vault.status()["last_error"]
        if rng.random() < 0.3:
            network.deliver_delayed()

    async def act(self):
        weights = {
            self.save: 12,
            self.append: 4,
            self.make_folder: 3,
            self.remove: 2,
            self.move: 4,
            self.exchange: 1,
            self.link: 1,
            self.set_attributes: 1,
            self.snapshot: 0.3,
            self.empty: 2,
            self.open: 1.5,
            self.write_and_close: 2,
            self.commit: 4,
            self.crash: 0.5,
            self.go_offline_or_return: 1,
            self.set_clock: 0.5,
            self.talk: 5,
        }
        (action,) = self.rng.choices(list(weights), list(weights.values()))
        try:
            await action()
        except BvfsError as error:
            if action == self.talk or error.errno not in REFUSALS:
                raise


def present(device):
    """Everything but inode numbers, which are each device's own."""
    rows = device.rows
    nodes = paths.walk(rows, rows.node(ROOT))
    return {
        path: (n.id, n.mode, n.links, n.mtime, n.ctime, n.version, rows.xattrs(n))
        for path, n in nodes
    }


def prune_and_forget(tenant, rng):
    """As an owner may at any moment. Sometimes all devices are then left behind.

    Returns whether the journal has lost changes, which a recovery of the database may bring back.
    """
    policy = rng.choice([Policy(), Policy(keep=1), Policy(deleted_only=True)])
    with tenant.server.pool.reading(tenant.id) as rows, planning(rows, b"/", policy) as plan:
        operations = list(plan.operations(time.time_ns()))
    with writing(tenant.server.pool, tenant.id) as tx:
        for operation in operations:
            OperationGate(tx, tenant.caller).apply(operation)
    forgetting.forget(tenant.server, tenant.caller, b"/", policy)
    with tenant.session() as session:
        if rng.random() < 0.3:
            rewritten.drop_upto(session, LIVE)
        return len(Rows(session).changes(0, 10**6)) < Rows(session).head()


@pytest.mark.parametrize(
    ("seed", "forgets"),
    [(seed, False) for seed in range(SEED, SEED + int(2 * SCALE))]
    + [(seed, True) for seed in range(SEED, SEED + int(SCALE))],
)
async def test_convergent(by_hand, api, tenant, tmp_path, monkeypatch, seed, forgets):
    monkeypatch.setattr(
        "bvfs.protocol.wire.PUSH_OPERATIONS", random.Random(seed).choice([3, 20, 2000])
    )
    if forgets:
        monkeypatch.setattr("bvfs.protocol.wire.PULL_CHANGES", 7)
    if seed % 2:  # Then the devices upload packs, as they do for larger files.
        monkeypatch.setattr("bvfs.protocol.wire.CARRIED_BYTES", 0)
    monkeypatch.setattr(os, "fdatasync", lambda _: None)  # A crash here ends only the process.
    rng, saved, given_up = random.Random(seed), set(), set()
    clocks, users, began = OwnClocks(monkeypatch), [], time.time_ns()
    async with AsyncExitStack() as stack:

        async def start(name):
            with clocks.using(clock := SimpleNamespace(error=rng.choice(CLOCK_ERRORS))):
                (device,) = await stack.enter_async_context(devices(tmp_path, api.url, name))
            users.append(User(device, clock, rng, saved, given_up))

        for name in "one", "two", "three":
            await start(name)
        copied_at, moments = rng.randrange(400), sorted(rng.sample(range(500), 4))
        has_forgotten = False
        for step in range(500):
            if step in moments[::2]:
                image = Image(tenant)
            elif step in moments:
                image.restore()
            if forgets and step % 60 == 59:
                has_forgotten |= prune_and_forget(tenant, rng)
            with clocks.using((user := rng.choice(users)).clock):
                await (user.copy_vault("copy") if step == copied_at else user.act())
            if step == copied_at:
                await start("copy")
        everyone = [user.device for user in users]
        for user in users:
            user.device.network.offline = False
            user.device.network.faults.clear()
            while user.handles:
                await user.write_and_close()
            await user.commit()
        for user in users:
            user.device.network.faults.clear()
        await converge(*everyone)
        for user in users:
            user.device.network.deliver_delayed()
        await converge(*everyone)

        first, rows = everyone[0], everyone[0].rows
        for device in everyone:
            assert present(device) == present(first)
            assert device.rows.changes(0, 10**6) == rows.changes(0, 10**6)
            status = device.vault.status()
            assert (status["pending_changes"], status["pending_bytes"]) == (0, 0)
            inodes = {n.id: n.inode for _, n in paths.walk(device.rows, device.rows.node(ROOT))}
            assert len(set(inodes.values())) == len(inodes)
        files = [node for _, node in paths.walk(rows, rows.node(ROOT)) if node.is_file]
        assert len({device.remote.peer.device for device in everyone}) == len(everyone)
        with tenant.session() as session:
            times = [each.time for each in Rows(session).changes(1, 10**6)]
        assert times == sorted(times) and began < times[0] and times[-1] <= time.time_ns()
        assert len(saved) > 50
        assert has_forgotten == forgets
        if not forgets:
            assert saved <= {version.content.manifest for version in scans.versions(rows)}
        assert saved - given_up <= {rows.content(node).manifest for node in files}
