"""Leases on devices with no mount, whose network and clock fail."""

import errno
import os

import pytest
import trio

from bvfs.model.errors import BvfsError
from bvfs.model.operations import Unlink
from bvfs.namespace import groups as databases
from bvfs.namespace import paths
from bvfs.replica.exclusion import access, groups, keeper
from bvfs.replica.exclusion.locks import LockRequest
from bvfs.replica.leases import requests
from bvfs.vault.file_clock import file_time
from tests.locking import enter_group, flocked, grants
from tests.replicas import converge, devices
from tests.server.leasing import lapse
from tests.server.sharing import new_user, share

DATABASE = databases.HEADER.ljust(1024, b"\0")


async def until(condition):
    with trio.fail_after(30):
        while not condition():
            await trio.sleep(0.01)


async def is_refused(device, path, **options):
    try:
        async with flocked(device, path, wait=False, **options):
            return False
    except BvfsError as error:
        assert error.errno == errno.EAGAIN
        return True


@pytest.mark.parametrize("theirs", [b"", b"1234"])
@pytest.mark.parametrize("pushed_first", [False, True])
async def test_two_devices_that_each_made_the_lock_file_have_one(pair, theirs, pushed_first):
    one, two = pair
    for device in pair:
        await device.mkdir(b"/d")
    early = await two.open(b"/d/lock")
    async with flocked(one, b"/d/lock", flags=os.O_RDWR) as handle:
        await one.pour(handle, 0, theirs)
        if pushed_first:
            await one.sync()
            await two.remote.rounds.catch_up()
        locks, asked = two.remote.exclusion.locks, LockRequest(early, 1)
        with pytest.raises(BvfsError, match="Another program"):
            await locks.acquire(asked, two.by, wait=False)
    await locks.acquire(asked, two.by, wait=True)
    assert bytes(await two.files.read(early, 0, 99)) == theirs
    assert await is_refused(one, b"/d/lock") and await is_refused(two, b"/d/lock")
    locks.close(early)
    await two.files.release(early)
    assert await converge(two, one) == {b"d": None, b"d/lock": theirs}


async def test_a_try_that_fails_does_not_empty_the_holders_file(pair):
    one, two = pair
    await one.write(b"/pid", b"old")
    await converge(one, two)
    emptying = os.O_WRONLY | os.O_TRUNC
    async with flocked(one, b"/pid", flags=emptying) as handle:
        await one.pour(handle, 0, b"holder")
        assert await is_refused(two, b"/pid", flags=emptying)
        await two.sync()
    async with flocked(two, b"/pid", flags=emptying) as handle:
        await two.pour(handle, 0, b"2")
    assert await converge(two, one) == {b"pid": b"2"}


async def test_a_device_that_is_cut_off_waits_once_and_then_asks_again(pair, monkeypatch):
    one, two = pair
    monkeypatch.setattr(requests, "OUTAGE_SECONDS", 0.3)
    two.network.offline = True
    async with flocked(two, b"/lock"):
        assert two.vault.status()["alone"]
        with trio.fail_after(0.25):
            await two.mkdir(b"/.git")
            await enter_group(two, b"/.git/config")
            assert not await is_refused(two, b"/other")
        two.network.offline = False
        await until(lambda: two.vault.status()["leases"])
        assert not two.vault.status()["alone"]
        assert await is_refused(one, b"/lock")


async def test_what_is_written_under_a_lease_that_has_passed_is_a_conflict(pair, tenant):
    one, two = pair
    await one.write(b"/count", b"0")
    await converge(one, two)
    async with flocked(one, b"/lock"):
        one.network.offline = True
        (grant,) = grants(one)
        await trio.sleep(0.1)  # Its first renewal may be under way.
        lapse(tenant, grant.token)
        grant.until = 0
        assert one.vault.status()["leases"] == []
        await one.write(b"/count", b"late")
        async with flocked(two, b"/lock"):
            assert await two.read(b"/count") == b"0"
            one.network.offline = False
            one.remote.exclusion.keeper.renew_now()
            await until(lambda: grant.is_lost)
            assert await is_refused(one, b"/lock", shared=True)
            await one.sync()
    tree = await converge(one, two)
    assert tree.pop(b"count") == b"0" and b"late" in tree.values()


async def test_a_lease_from_before_a_crash_is_handed_back_with_its_work(pair):
    one, two = pair
    async with flocked(one, b"/lock"):
        await one.write(b"/count", b"1")
        await one.settle()
    await one.crash()
    async with flocked(one, b"/other"), flocked(two, b"/lock"):
        assert await two.read(b"/count") == b"1"


async def test_an_idle_lease_goes_back_and_follows_its_folder_until_then(pair, monkeypatch):
    one, two = pair
    await one.mkdir(b"/a")
    await converge(one, two)
    await one.move(b"/a", b"/b")
    async with flocked(one, b"/b/lock"):
        await one.move(b"/b", b"/c")
        await one.sync()
        assert one.vault.status()["leases"] == [{"path": "/c/lock", "exclusive": True}]
        await two.mkdir(b"/unrelated")
        await two.sync()
        assert await is_refused(two, b"/c/lock")
    monkeypatch.setattr(keeper, "IDLE_SECONDS", 0)
    await until(lambda: not grants(one) and not grants(two))


async def test_writes_and_commands_wait_for_a_group_and_name_its_holder(pair, monkeypatch):
    one, two = pair
    monkeypatch.setattr(groups, "WRITE_SECONDS", 0.2)
    await one.write(b"/app.db", DATABASE)
    await one.write(b"/plain", bytes(1024))
    await one.write(b"/app.db-journal", b"")
    await one.remove(b"/app.db-journal")
    await converge(one, two)
    node = two.node(b"/app.db")
    remove = [Unlink(file_time(), node.id, *paths.place(two.rows, b"/app.db"))]
    async with flocked(one, b"/app.db", flags=os.O_RDWR) as handle, flocked(one, b"/plain"):
        await enter_group(two, b"/plain")
        with pytest.raises(access.HeldElsewhere):
            await enter_group(two, b"/app.db-wal")
        assert "/app.db is in use on one" in two.vault.status()["last_error"]
        with pytest.raises(access.HeldElsewhere):
            await two.remote.before_command(remove, os.getpid())
        await one.pour(handle, 1024, bytes(512))
    monkeypatch.setattr(groups, "WRITE_SECONDS", 30)
    with pytest.raises(BvfsError, match="has just changed"):
        await two.remote.before_command(remove, os.getpid())
    await two.remote.before_command(remove, os.getpid())
    assert two.vault.status()["last_error"] is None


async def test_git_may_not_lock_an_index_that_changed_elsewhere_since_it_read(pair):
    one, two = pair
    await one.mkdir(b"/.git")
    await one.write(b"/.git/index", b"first")
    await converge(one, two)
    guard, folder = two.remote.exclusion.groups, two.node(b"/.git").id
    group = guard.read_first_by_git(two.node(b"/.git/index").id)
    guard.note_read(two.node(b"/.git/index").id, 7)
    await two.save(b"/.git/index", b"its child's", "sed")
    guard.note_making(group, folder, b"index.lock", 7)
    await converge(two, one)
    await one.save(b"/.git/index", b"theirs", "sed")
    await converge(one, two)
    with pytest.raises(BvfsError, match="File exists"):
        guard.note_making(group, folder, b"index.lock", 7)
    guard.note_making(group, folder, b"index.lock", 8)


async def test_offline_work_in_a_group_does_not_lose_to_an_idle_lease(pair):
    one, two = pair
    await one.write(b"/app.db", DATABASE)
    await converge(one, two)
    async with flocked(one, b"/app.db", flags=os.O_RDWR):
        pass
    await two.overwrite(b"/app.db", 1024, bytes(512))
    assert await converge(two, one) == {b"app.db": DATABASE + bytes(512)}


async def test_a_device_that_sleeps_just_after_its_first_lease_can_lock_again(pair, tenant):
    one, _ = pair
    async with flocked(one, b"/lock"):
        (grant,) = grants(one)
    await trio.sleep(0.1)  # Its first renewal may be under way.
    lapse(tenant, grant.token)
    grant.until = 0
    with trio.fail_after(30):
        assert not await is_refused(one, b"/lock")


async def test_of_journals_that_came_and_went_only_the_last_is_sent(pair):
    one, two = pair
    await one.write(b"/app.db", DATABASE)
    await converge(one, two)
    before, journal = two.rows.head(), bytes.fromhex("d9d505f920a163d7").ljust(512)
    for content in journal, b"saved", journal, journal, journal:
        await one.write(b"/app.db-journal", content)
        await one.remove(b"/app.db-journal")
    assert await converge(one, two) == {b"app.db": DATABASE}
    nodes = {change.node for change in two.rows.changes(before)}
    assert sorted(two.rows.node(node).size for node in nodes) == [0, len(b"saved")]


async def test_a_lock_follows_its_file_through_another_devices_rename(pair):
    one, two = pair
    await one.write(b"/old", b"")
    await converge(one, two)
    async with flocked(one, b"/old"):
        await two.move(b"/old", b"/new")
        await converge(two, one)
        await until(lambda: "/new" in [each["path"] for each in one.vault.status()["leases"]])
        assert await is_refused(two, b"/new") and not await is_refused(two, b"/old")


@pytest.mark.parametrize("permission", ["edit", "view"])
async def test_a_guest_takes_turns_with_a_member(
    by_hand, api, tenant, http, tmp_path, monkeypatch, permission
):
    async with devices(tmp_path, api.url, "member") as (member,):
        await member.mkdir(b"/above")
        await member.mkdir(b"/above/shared")
        await member.write(lock := b"/above/shared/lock", b"")
        await member.sync()
        with new_user(api, tenant) as user:
            share(http, "above/shared", user=user.email, permission=permission)
        member.remote.peer.client._token = tenant.token
        monkeypatch.setenv("BVFS_TOKEN", user.token)
        async with devices(tmp_path, api.url, "guest") as (guest,):
            await guest.sync()
            async with flocked(member, lock):
                await member.write(b"/above/shared/count", b"1")
                assert await is_refused(guest, lock, shared=True)
                assert await is_refused(guest, lock)
            async with flocked(guest, lock):
                assert await guest.read(b"/above/shared/count") == b"1"
                assert await is_refused(member, lock)
                assert await is_refused(member, lock, shared=True) == (permission == "edit")
