"""A new replica works on the present while its past arrives, and ends with every row."""

import errno
import os
import random
import shutil
from contextlib import AsyncExitStack, closing
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
import trio

from benchmark.proxy import Proxy
from bvfs.catalog import scans as catalog_scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.client.server_client import ServerClient
from bvfs.content.manifest import parse
from bvfs.control.service import Service
from bvfs.folder import settings
from bvfs.folder.layout import VaultFolder
from bvfs.folder.verification import needs_recovery
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE
from bvfs.model.operations import Link, Save
from bvfs.model.packing import to_bytes
from bvfs.namespace import paths
from bvfs.namespace.labels import labels
from bvfs.protocol import replica_state, scans, wire
from bvfs.replica import create
from bvfs.replica.arrival import Arrival, StillArriving
from bvfs.replica.pull import backfill
from bvfs.vault.file_clock import file_time
from bvfs_server.db import scanning
from bvfs_server.services.sync import scans as served
from tests.catalogs import replicated_rows
from tests.mounts import SCALE, SEED, Mount, eventually, noise
from tests.replica.exclusion.test_exclusion import DATABASE
from tests.replica.test_convergent import REFUSALS, User, present
from tests.replicas import converge, devices
from tests.server.images import Image


@pytest.fixture
def in_steps(by_hand, monkeypatch):
    """Every new replica starts from the present, and fetches a page only when it is told to."""
    monkeypatch.setattr(create, "SHORT_PAST", 0)
    monkeypatch.setattr(Arrival, "run", lambda _: trio.sleep_forever())
    monkeypatch.setattr(os, "fdatasync", lambda _: None)  # A crash here ends only the process.


def join(tmp_path, url, name="new", path="/"):
    chosen = settings.fresh()._replace(store=url, name=name, path=path)
    create.join(VaultFolder(tmp_path / name), chosen)


async def step(device):
    await device.remote._arrival._advance()


async def arrive(device):
    await device.remote.wait_for_rows(past=True)


async def read_all(device):
    await device.settle()
    found = list(paths.walk(device.rows, device.node(b"/")))
    return {path: await device.read(b"/" + path) for path, node in found if node.is_file}


def comparable(rows):
    """Inode numbers are a catalog's own, and so is how far pruned rows have been joined."""
    tables = replicated_rows(rows)
    pruned = {row[:2] for row in tables["version"] if row[7] is None}
    nodes = tables.pop("node")
    tables["node"] = {
        (*row[:2], *row[3:]) for row in nodes if row[-1] == LIVE or (row[0], row[14]) not in pruned
    }
    tables["births"] = set(rows.query("SELECT id, min(since) FROM node GROUP BY id"))
    return {name: found for name, found in tables.items() if name not in ("pack", "chunk", "page")}


def assert_has_every_row(device, tenant, in_order):
    assert device.vault.status()["arriving"] is None
    assert device.contradictions() == []
    ours = comparable(device.rows)
    with tenant.session() as session:
        for other in Rows(session), in_order.rows:
            for name, theirs in comparable(other).items():
                assert ours[name] == theirs, name
        assert replicated_rows(Rows(session))["page"] <= replicated_rows(device.rows)["page"]
    numbers = device.rows.query("SELECT DISTINCT id, inode FROM node")
    assert len(numbers) == len(dict(numbers)) == len({inode for _, inode in numbers})


class Worker(User):
    """It works below `base`, leaves `/top` in its place, and may also use the past."""

    base = b"/"

    def pick(self, kind=None):
        below = paths.walk(self.device.rows, self.device.node(self.base))
        found = [
            paths.join(self.base, p) if p else self.base for p, n in below if not kind or kind(n)
        ]
        found = [path for path in found if kind or path != b"/top"]
        return self.rng.choice(found) if found else None if kind else b"/"

    async def talk(self):
        await self.device.pull()

    async def save_again(self):
        """Pruning joins the rows of a file that is saved in place."""
        for _ in range(3):
            if self.is_free_for_a_file(path := paths.join(self.base, b"log")):
                self.give_up(path)
                await self.device.write(path, self.fresh())
                await self.device.settle()

    async def tag(self):
        if path := self.file():
            tag = labels.tagging(file_time(), self.device.node(path).id, self.rng.choice("xy"))
            await self.device.apply(tag)

    async def undelete(self):
        rows = self.device.rows
        gone = [
            rows.node(n) for (n,) in rows.query("SELECT DISTINCT node FROM entry ORDER BY since")
        ]
        if gone := [n for n in gone if not n.links and n.is_file and rows.kept_content(n)]:
            place = paths.place(rows, self.place())
            await self.device.apply(Link(file_time(), self.rng.choice(gone).id, *place))

    async def erase(self):
        await self.device.sync()
        await self.device.prune(keep=self.rng.randrange(3), deleted_only=self.rng.random() < 0.3)
        await self.device.collect()

    async def work(self, steps, *more):
        usual = [self.save, self.append, self.make_folder, self.move, self.save_again, self.tag]
        rare = [self.remove, self.link, self.exchange, self.set_attributes, self.snapshot]
        for action in self.rng.choices([*usual, *usual, self.save, *rare, *more], k=steps):
            try:
                await action()
            except BvfsError as error:
                if error.errno not in REFUSALS:
                    raise


@pytest.mark.parametrize("mishap", [None, "rewind", "recovery"])
@pytest.mark.parametrize("path", ["/", "/top"])
@pytest.mark.parametrize("seed", range(SEED, SEED + max(int(SCALE), 1)))
async def test_it_ends_as_if_it_had_pulled_all_in_order(
    in_steps, api, tenant, tmp_path, monkeypatch, seed, path, mishap
):
    rng, call = random.Random(f"{seed} {path} {mishap}"), ServerClient.call
    monkeypatch.setattr(scanning, "NAMES_AT_ONCE", 4)
    monkeypatch.setattr("bvfs.catalog.replication.BATCH_ROWS", 23)
    joining = False

    def in_small_pages(client, what, asked):
        if what != scans.SCAN:
            return call(client, what, asked)
        if joining and rng.random() < 0.4:
            trio.from_thread.run(meanwhile, trio_token=token)
        page = served.scan(tenant.server, tenant.caller, asked._replace(size=1))
        return wire.read(scans.Scanned, to_bytes(page))

    async def meanwhile():
        await old.work(3, old.undelete, old.undelete, old.erase, old.erase)
        await old.device.sync()

    token, saved = trio.lowlevel.current_trio_token(), set()
    monkeypatch.setattr(ServerClient, "call", in_small_pages)
    async with AsyncExitStack() as stack:
        monkeypatch.setattr(create, "SHORT_PAST", LIVE)
        (one,) = await stack.enter_async_context(devices(tmp_path, api.url, "one"))
        monkeypatch.setattr(create, "SHORT_PAST", 0)
        old, image = Worker(one, None, rng, set(), set()), None
        await one.mkdir(b"/top")
        for _ in range(4):
            await old.work(20, *[old.erase] * (not image))
            await one.sync()
            if mishap and not image and rng.random() < 0.2:
                image = Image(tenant)
        if mishap:  # What was erased could not be pushed again.
            old.erase, image = old.tag, image or Image(tenant)
        joining = True
        await trio.to_thread.run_sync(join, tmp_path, api.url, "new", path)
        joining = False
        (two,) = await stack.enter_async_context(devices(tmp_path, api.url, "new"))
        new = Worker(two, None, rng, saved, set())
        new.base = path.encode()
        assert two.vault.status()["arriving"] == ("past" if path == "/" else "present")
        mishap_at, steps = rng.randrange(12), 0
        while two.remote.lacks_rows(past=True):
            await new.work(rng.randrange(3) if steps else 10, new.crash)
            if rng.random() < 0.3:
                await meanwhile()
            if mishap and steps == mishap_at:
                image.restore()
                if mishap == "recovery":
                    with tenant.session() as session:
                        session.query("UPDATE head SET epoch = epoch + 1")
            elif rng.random() < 0.3:
                await (two.pull() if rng.random() < 0.6 else two.sync())
                if not mishap:
                    await read_all(two)
            await step(two)
            steps += 1
        await new.commit()
        for device in one, two, one, two, one:
            await device.sync()
        assert await read_all(two) == await read_all(one)
        assert steps > mishap_at or not mishap
        assert present(two) == present(one)
        assert_has_every_row(two, tenant, one)
        if mishap:
            # An append to bytes that the server lost is parked, and goes if its user deletes it.
            kept = {v.content.manifest for v in catalog_scans.versions(two.rows) if v.content}
            assert saved - new.given_up <= kept


async def test_changes_that_bring_back_the_past_can_be_read(in_steps, api, tenant, tmp_path):
    async with devices(tmp_path, api.url, "one") as (one,):
        await arrive(one)
        large = {name: noise(seed, 4096) for seed, name in enumerate([b"/gone", b"/old", b"/kept"])}
        for name, data in large.items():
            for hole in range(20):  # So many runs need pages.
                await one.overwrite(name, hole << 21, data)
        await one.settle()
        gone, old = one.node(b"/gone"), one.node(b"/old")
        content = one.rows.content(old)
        assert parse(content.manifest).level
        await one.names.set_xattr(gone.id, b"user.x", b"y", one.by)
        await one.remove(b"/gone")
        await one.write(b"/old", b"short")
        await one.sync()
        async with devices(tmp_path, api.url, "new") as (new,):
            assert new.rows.find_node(gone.id) is None
            assert len(new.rows.query("SELECT * FROM version")) == 2
            await one.apply(
                Link(file_time(), gone.id, *paths.place(one.rows, b"/gone")),
                Save(file_time(), old.id, one.node(b"/old").version, content, file_time()),
            )
            await one.sync()
            await new.sync()
            assert new.vault.status()["arriving"] == "past"
            for name, data in large.items():
                assert (await new.read(name))[-4096:] == data
            assert new.rows.xattrs(new.node(b"/gone")) == {b"user.x": b"y"}
            await arrive(new)
            assert_has_every_row(new, tenant, one)


async def test_a_copy_a_full_disk_and_time_offline_only_delay_it(
    in_steps, api, tenant, tmp_path, monkeypatch
):
    monkeypatch.setattr(backfill, "PAGE_BYTES", 1)
    async with devices(tmp_path, api.url, "one") as (one,):
        await arrive(one)
        for text in b"first", b"second":
            await one.save(b"/f", text, "sed")
        await one.sync()
        async with devices(tmp_path, api.url, "new") as (new,):
            await step(new)
            await new.kill()
            assert not needs_recovery(new.folder)
            shutil.copytree(new.folder.path, tmp_path / "copy")
            await new.start()
            with pytest.raises(BvfsError, match="not arrived within the time-out"):
                await Service.wait_for_rows(SimpleNamespace(_vault=new.vault), True, 0)
            new.network.offline = True
            with pytest.raises(StillArriving, match=r"past is still arriving.*unavailable"):
                await arrive(new)
            new.network.offline = False
            with monkeypatch.context() as patch, pytest.raises(StillArriving) as raised:
                patch.setattr(backfill, "_ROOM", 1 << 60)
                await arrive(new)
            assert raised.value.errno == errno.ENOSPC
            async with devices(tmp_path, api.url, "copy") as (copy,):
                for name, device in (b"/new", new), (b"/copy", copy):
                    await device.write(name, name)
                assert len(await converge(new, copy, one)) == 3
                for device in new, copy:
                    await arrive(device)
                    assert_has_every_row(device, tenant, one)


async def test_journals_are_compared_from_the_horizon_on(in_steps, api, tenant, tmp_path):
    async with devices(tmp_path, api.url, "one") as (one,):
        await one.save(b"/f", b"before the horizon", "sed")
        await one.sync()
        async with devices(tmp_path, api.url, "new") as (new,):
            await new.write(b"/kept", b"kept")
            await new.sync()
            image, kept = Image(tenant), new.rows.head()
            await new.write(b"/lost", b"lost")
            await new.sync()
            image.restore()
            peer = new.remote.peer
            peer.record(peer.state._replace(receipts=()))  # So none proves the horizon.
            await new.remote.rounds._greeting.greet()
            assert peer.state.sent == kept
            assert set(await converge(new, one)) == {b"f", b"kept", b"lost"}
            await arrive(one)
            assert_has_every_row(new, tenant, one)


async def test_a_mount_of_one_folder_pushes_by_the_usual_rules(
    in_steps, api, tenant, tmp_path, monkeypatch
):
    """It has not pulled yet, and a database's conflict can only be settled by a pull."""
    monkeypatch.setattr(backfill, "PAGE_BYTES", 1)
    async with devices(tmp_path, api.url, "one") as (one,):
        await one.mkdir(b"/top")
        await one.write(b"/top/app.db", DATABASE)
        await one.vault.configure("unsynced", ("private",), add=False)
        join(tmp_path, api.url, "new", "/top")
        async with devices(tmp_path, api.url, "new") as (new,):
            await new.write(b"/top/private", b"stays here")
            await new.write(b"/top/app.db-wal", b"the loser's log")
            await one.append(b"/top/app.db", b"checkpointed")
            for device in one, new, one:
                await device.sync()
            assert new.node(b"/top/private") and not one.node(b"/top/private")
            found = await read_all(one)
            assert found.pop(b"top/app.db") == DATABASE + b"checkpointed"
            copy = min(found)
            assert found == {copy: DATABASE, copy + b"-wal": b"the loser's log"}
            await arrive(new)


@pytest.mark.parametrize(
    "change",
    [
        {"position": ()},
        {"position": ("account", b"")},
        {"position": ("change", "one")},
        {"position": ("present", b"")},
        {"position": ((),)},
        {"position": ("change", 2**64 - 1)},
        {"horizon": 0},
        {"cursor": 9},
        {"size": scans.SCAN_BYTES + 1},
        {"folders": (b"",) * (scans.FOLDERS + 1)},
        {"receipt": b"lost"},
        {"key": b"of a copy"},
        {"epoch": 7},
    ],
)
def test_a_bad_scan_is_refused(api, tenant, change):
    client, device = ServerClient(api.url, tenant.token), os.urandom(16)
    epoch = client.call(wire.HELLO, wire.Hello(wire.FORMAT, device, "d", b"/", 0)).epoch
    asked = scans.Scan(device, epoch, 1, 1, scans.PAST)
    assert next(client.call(scans.SCAN, asked).batches()).table == "change"
    with pytest.raises(BvfsError) as raised:
        client.call(scans.SCAN, asked._replace(**change))
    assert raised.value.errno in (errno.EINVAL, errno.E2BIG, errno.ESTALE)
    client.close()


def test_a_mount_never_shows_a_part_of_its_past(mount_replica, api, tenant, folder, monkeypatch):
    first = mount_replica("first")
    first.shell("mkdir top other; echo 1 >top/f; echo 2 >top/f; echo x >top/g; rm top/g; :>other/h")
    first.sync()
    monkeypatch.setenv("BVFS_TOKEN", tenant.token)
    monkeypatch.setattr(create, "SHORT_PAST", 0)
    for name in "new.vault", "left.vault":
        join(folder, api.url, name, "/top")
    assert first.json("log", "--vault", folder / "left.vault", "/top/f") == first.json(
        "log", "--vault", first.vault, "/top/f"
    )
    vault = VaultFolder(folder / "new.vault")
    with (
        Proxy(urlsplit(api.url).port) as proxy,
        Mount(folder / "new", vault.path, env=first.env) as new,
    ):
        vault.change_setting("store", proxy.url)
        proxy.go_offline()
        new.mount()
        assert new.shell("ls; echo offline >made; sync made; cat made") == "f\noffline\n"
        assert "other folders, and the past" in new.bvfs("status", new.path).stdout
        for command in "log", "trash list", "ls":
            refused = new.bvfs(*command.split(), new.path, check=False)
            assert refused.returncode == 1 and "still arriving" in refused.stderr
        for look in os.listdir, lambda trash: os.stat(trash / "g"):
            with pytest.raises(OSError, match="Input/output"):
                look(new.path / ".bvfs/trash")
        new.kill()
        new.abandon()
        proxy.heal()
        new.mount()
        assert new.shell("cat .bvfs/history/f/1 .bvfs/trash/g") == "1\nx\n"
        eventually(lambda: (first.path / "top/made").exists(), "the offline work arrives")
        assert new.json("status", new.path)["arriving"] is None
        new.bvfs("sync", new.path, "--past")


def test_commands_on_the_present_need_no_past(mount_replica, api, tenant, folder, monkeypatch):
    first = mount_replica("first")
    first.shell("mkdir d; for f in a b c; do echo 1 >d/$f; sed -i s/1/2/ d/$f; done")
    first.sync()
    monkeypatch.setenv("BVFS_TOKEN", tenant.token)
    monkeypatch.setattr(create, "SHORT_PAST", 0)
    join(folder, api.url, "new.vault")
    (folder / "local").write_text("put\n")
    there = "--vault", folder / "new.vault"
    for command in (
        ("put", folder / "local", "/d/a"),
        ("cp", "/d", "/e"),
        ("mv", "/d/b", "/d/c"),
        ("rm", "/e/c"),
        ("get", "/e", folder / "got"),
        ("pin", "/e"),
        ("sync",),
    ):
        first.bvfs(*command, *there)
    assert first.bvfs("cat", "/d/c", *there).stdout == "2\n"
    assert {f.name: f.read_text() for f in (folder / "got").iterdir()} == {"a": "put\n", "b": "2\n"}
    with closing(CatalogReader(folder / "new.vault/catalog.db")) as rows:
        assert replica_state.is_incomplete(rows)
    new = mount_replica("new")
    eventually(lambda: not new.json("status", new.path)["arriving"], "the past arrives by itself")
