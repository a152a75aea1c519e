"""A database that lost its last commits, and a vault's folder that was copied."""

import os
import shutil

import pytest

from bvfs.catalog.tables import clocks
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.model.operations import Erase
from bvfs.model.units import DAY
from bvfs.protocol import wire
from bvfs.protocol.replica_state import ReplicaState
from bvfs.upkeep import collector
from bvfs.vault.file_clock import file_time
from bvfs_server.services.accounts import devices as known
from bvfs_server.services.backup import backups
from bvfs_server.services.upkeep.keeper import keeping
from tests.catalogs import TESTER
from tests.clocks import later
from tests.replicas import converge, devices
from tests.server.images import Image
from tests.server.sharing import new_user, share
from tests.servers import administer


def collect(tenant, grace=0):
    with keeping(tenant.server, tenant.id) as keeper:
        return collector.collect(keeper, grace)


def names_of_devices(tenant):
    return sorted(each.name for each in known.every(tenant.server.pool, tenant.caller))


def copy_of(device, name, *, unnoticed=False):
    ignored = shutil.ignore_patterns("*.sock", *(["copy-witness"] if unnoticed else []))
    shutil.copytree(device.folder.path, device.folder.path.with_name(name), ignore=ignored)


@pytest.mark.parametrize("since", [0, 1, 12], ids=["shorter", "as long", "longer"])
async def test_convergent_after_a_rewind(pair, tenant, api, tmp_path, since):
    one, two = pair
    await one.save(b"/base", b"0")
    await converge(one, two)
    image = Image(tenant)
    await one.save(b"/lost", b"acknowledged")
    await one.sync()
    image.restore()
    for number in range(since):
        await two.save(b"/%d" % number, b"after")
    await two.sync()
    tree = await converge(one, two)
    assert tree[b"lost"] == b"acknowledged" and len(tree) == 2 + since
    assert one.rows.changes(0, 1000) == two.rows.changes(0, 1000)
    assert names_of_devices(tenant) == ["one", "two"]


async def test_a_rewind_loses_no_push_that_was_never_pulled(pair, tenant):
    one, two = pair
    await converge(one, two)
    image = Image(tenant)
    await one.save(b"/lost", b"acknowledged")
    await one.commits.settle(open_files=False)
    await one.remote.rounds._pusher.push(one.rows.head())
    image.restore()
    for name in b"/a", b"/b", b"/c":
        await two.save(name, b"after")
    await two.sync()
    assert (await converge(one, two))[b"lost"] == b"acknowledged"


async def test_kept_gc_spares_the_bytes_of_lost_commits(pair, tenant, api, tmp_path):
    one, two = pair
    await converge(one, two)
    image = Image(tenant)
    async with devices(tmp_path, api.url, "gone") as (gone,):
        await gone.save(b"/unread", b"only a pack has this")
        await gone.sync()
    await one.sync()
    image.restore()
    await two.sync()
    assert [collect(tenant).deleted_packs for _ in "12"] == [0, 0]
    assert await converge(one, two) == {b"unread": b"only a pack has this"}


async def test_a_backup_that_is_ahead_stays_until_it_is_taken_over(pair, server, tenant):
    one, two = pair
    await one.save(b"/early", b"repacked in the lost commits")
    await converge(one, two)
    backups.back_up(server, tenant.id)
    image = Image(tenant)
    await one.save(b"/late", b"lost")
    tree = await converge(one, two)
    with keeping(server, tenant.id) as keeper:
        collector.repack(keeper, tally := collector.begin(keeper, 0))
    assert tally.written_packs and collect(tenant).deleted_packs
    image.restore()
    assert await converge(one, two) == tree
    before = set(server.store_of(tenant.id).list())
    for work in lambda: backups.back_up(server, tenant.id), lambda: collect(tenant):
        with pytest.raises(BvfsError, match=r"later state.*--take-over"):
            work()
    assert before <= set(server.store_of(tenant.id).list())
    (done,) = administer(server.settings, "backup", "--take-over", "--tenant", tenant.name)
    assert done["seq"] == one.rows.head()
    collect(tenant)


@pytest.fixture
async def host_and_guest(by_hand, api, http, tenant, tmp_path, monkeypatch):
    async with devices(tmp_path, api.url, "host") as (host,):
        await host.mkdir(b"/shared")
        await host.sync()
        with new_user(api, tenant) as user:
            share(http, "shared", user=user.email, permission="edit")
        host.remote.peer.client._token = tenant.token
        monkeypatch.setenv("BVFS_TOKEN", user.token)
        async with devices(tmp_path, api.url, "guest") as (guest,):
            yield host, guest


async def test_a_guest_pushes_again_what_a_rewind_lost(host_and_guest, tenant):
    host, guest = host_and_guest
    await guest.save(b"/shared/early", b"kept")
    await converge(guest, host)
    image = Image(tenant)
    await guest.save(b"/shared/early", b"edited")
    await guest.save(b"/shared/late", b"lost")
    await guest.sync()
    image.restore()
    for number in range(8):
        await host.save(b"/shared/%d" % number, b"after")
    tree = await converge(host, guest)
    assert (tree[b"shared/early"], tree[b"shared/late"], len(tree)) == (b"edited", b"lost", 11)


async def test_a_guest_finds_what_a_rewind_kept_across_pages(host_and_guest, tenant):
    host, guest = host_and_guest
    image = Image(tenant)
    await guest.save(b"/shared/late", b"lost")
    await guest.sync()
    image.restore()
    value = bytes(60_000)
    for number in range(count := wire.PULL_BYTES // len(value) + 10):
        await host.save(path := b"/shared/%d" % number, b"")
        await host.vault.tree.set_xattr(host.node(path).id, b"user.a", value, TESTER)
    tree = await converge(host, guest)
    assert (tree[b"shared/late"], len(tree)) == (b"lost", count + 2)


async def test_a_guests_times_go_back_with_the_servers_clock(host_and_guest, tenant):
    host, guest = host_and_guest
    with tenant.session() as session:  # As a step leaves it while that clock is ahead.
        session.query("UPDATE guest_view SET time = time + ?", 400 * DAY)
    await host.save(b"/shared/f", b"now")
    await converge(host, guest)
    assert guest.rows.change(guest.rows.head()).time <= file_time() + DAY
    assert len(clocks.setbacks(guest.rows)) == 1


async def test_a_guests_copy_gets_a_view_of_its_own(host_and_guest, api, tmp_path):
    host, guest = host_and_guest
    await guest.save(b"/shared/early", b"both have this")
    await guest.sync()
    copy_of(guest, "copy")
    await guest.move(b"/shared/early", b"/shared/moved")
    await guest.sync()
    async with devices(tmp_path, api.url, "copy") as (copy,):
        await copy.save(b"/shared/late", b"the copy's")
        tree = await converge(copy, guest, host)
    assert sorted(tree) == [b"shared", b"shared/late", b"shared/moved"]


@pytest.mark.parametrize("unnoticed", [False, True], ids=["cp", "image"])
async def test_kept_gc_waits_for_a_copy(by_hand, api, tenant, tmp_path, unnoticed):
    async with devices(tmp_path, api.url, "writer") as (writer,):
        await writer.save(b"/f", old := os.urandom(100_000))
        await writer.sync()
    with tenant.session() as session:
        session.query("DELETE FROM device")
    async with devices(tmp_path, api.url, "one") as (one,):
        await one.sync()
        copy_of(one, "copy", unnoticed=unnoticed)
        await one.save(b"/f", b"replaced")
        await one.sync()
        await one.remote.erase(Erase(file_time(), ((one.node(b"/f").id, 1),)), one.by)
        await one.sync()
        for days in 0, 2, 4:
            with later(days * DAY):
                collect(tenant, DAY if unnoticed else 0)
        async with devices(tmp_path, api.url, "copy") as (copy,):
            handle = await copy.open(b"/f")
            await copy.files.write(handle, len(old), b"offline")
            await copy.files.release(handle)
            tree = await converge(copy, one)
            assert sorted(tree.values()) == sorted([b"replaced", old + b"offline"])
            assert copy.remote.peer.device != one.remote.peer.device
    assert names_of_devices(tenant) == ["one", "one"]


async def test_lost_greetings_and_crashes_make_no_copy(pair, tenant):
    one, two = pair
    for fault in "lose the reply", "delay", "lose the request":
        await one.crash()
        one.network.faults["hello"] = fault
        with pytest.raises(BvfsError):
            await one.remote.rounds.catch_up()
    await one.sync()
    one.network.deliver_delayed()
    await converge(one, two)
    assert names_of_devices(tenant) == ["one", "two"]


def test_a_replica_keeps_few_receipts():
    state = ReplicaState("tenant", ROOT, None, 1, 0)
    for seq in range(1, 5001):
        state = state._replace(receipt=b"%d" % seq).at(seq)
    seqs = [seq for seq, _ in state.receipts]
    assert len(seqs) < 30 and seqs[0] == 1 and seqs[-2:] == [4999, 5000]
