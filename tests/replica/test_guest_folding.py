"""The server keeps a month of each guest's journal, and that costs no device its work."""
# ruff: noqa: F811

import pytest

from bvfs.model.activities import SHORT_DIGITS, spelled
from bvfs.model.errors import Gone
from bvfs.model.operations import Link, TakeSnapshot
from bvfs.model.units import DAY
from bvfs.namespace.history import timeline
from bvfs.protocol import wire
from bvfs.replica.server_remote import Parked
from bvfs.vault.file_clock import file_time
from bvfs_server.errors import OutOfStep
from bvfs_server.services import schedule
from bvfs_server.services.accounts import grants
from bvfs_server.services.guests import guest_forgetting, guest_views
from tests.clocks import later
from tests.mounts import KIB, noise
from tests.replica.test_forgetting import inodes, knows, reloads, remove_all  # noqa: F401
from tests.replica.test_greeting import host_and_guest  # noqa: F401
from tests.replicas import converge
from tests.server.images import Image
from tests.undoing import activity, undo_on


def upkeep(tenant, days=40):
    with later(days * DAY):
        schedule.run(tenant.server, tenant.id, "lifecycle")


def view_rows(tenant):
    sql = "SELECT kind, count(*) FROM guest_row GROUP BY kind"
    return dict(tenant.server.pool.query(tenant.id, sql))


async def test_a_view_follows_what_the_tree_keeps(host_and_guest, tenant, reloads):
    host, guest = host_and_guest
    await host.write(b"/shared/image", noise(0, 200 * KIB))
    await host.write(b"/shared/secret-name", b"x")
    sizes = []
    for month in range(3):
        for day in range(2):
            for page in range(20):
                await host.overwrite(b"/shared/image", page * 8 * KIB, b"%d %d" % (month, day))
            await host.write(b"/shared/passing", b"x")
            await guest.write(b"/shared/notes", b"%d %d" % (month, day))
            await converge(host, guest)
            await host.remove(b"/shared/passing")
        await host.forget(keep=1)
        await host.forget(deleted_only=True)
        await guest.sync()
        grown = view_rows(tenant)
        upkeep(tenant, days=20)
        assert view_rows(tenant) == grown
        upkeep(tenant)
        sizes.append(view_rows(tenant))
    assert sum(sizes[2].values()) <= sum(sizes[1].values()) + 2  # Pages end where hashes say.
    assert sum(sizes[2].values()) < sum(grown.values()) / 2
    await host.remove(b"/shared/secret-name")
    await host.forget(deleted_only=True)
    await converge(guest, host)
    assert not reloads and not knows(b"secret-", guest)
    versions = guest.rows.versions(guest.node(b"/shared/notes").id)
    assert [bool(each.content) for each in versions] == [False] * 5 + [True]


@pytest.mark.parametrize("first", ["pull", "sync"])
async def test_a_guest_who_was_away_loses_no_work(host_and_guest, tenant, reloads, first):
    host, guest = host_and_guest
    await host.mkdir(b"/shared/sub")
    for name in b"secret-name", b"sub/forgotten", b"edited", b"both", b"theirs", b"later":
        await host.write(b"/shared/" + name, b"old")
    await guest.mkdir(b"/shared/node_modules")
    await guest.write(b"/shared/node_modules/own", b"own")
    for device in host, guest:
        await device.sync()
    then, before = guest.rows.head(), inodes(guest)
    for name in b"sub/forgotten", b"edited", b"both", b"new":
        await guest.write(b"/shared/" + name, b"unsent")
    handle = await guest.open(b"/shared/open")
    await guest.pour(handle, 0, b"unsaved")
    for name in b"both", b"theirs":
        await host.write(b"/shared/" + name, b"new")
    await host.remove(b"/shared/secret-name")
    await remove_all(host, b"/shared/sub")
    await host.forget(deleted_only=True)
    upkeep(tenant)

    await getattr(guest, first)()
    await guest.files.release(handle)
    await guest.sync()
    await host.sync()
    tree = await host.tree()
    (copy,) = (path for path in tree if b"conflict" in path)
    unsent = copy, b"shared/sub/forgotten", b"shared/edited", b"shared/new"
    assert {path: data for path, data in tree.items() if data} == dict.fromkeys(
        unsent, b"unsent"
    ) | {
        b"shared/both": b"new",
        b"shared/theirs": b"new",
        b"shared/later": b"old",
        b"shared/open": b"unsaved",
    }
    assert await guest.read(b"/shared/node_modules/own") == b"own"
    assert len(reloads) == 1 and not knows(b"secret-", guest)
    assert all(inodes(guest)[path] == before[path] for path in (b"shared/edited", b"shared/theirs"))
    old, new = guest.rows.versions(guest.node(b"/shared/theirs").id)
    assert old.content and new.content
    assert list(timeline.entries(guest.rows))
    with pytest.raises(Gone):
        guest.node(b"/shared/secret-name", then)
    await host.remove(b"/shared/later")
    await host.forget(deleted_only=True)
    await guest.sync()
    assert not knows(b"later", guest)


@pytest.mark.parametrize("is_away", [False, True])
async def test_a_version_that_is_pruned_is_so_for_a_guest(host_and_guest, is_away):
    host, guest = host_and_guest
    await host.write(b"/shared/file", b"old")
    await converge(host, guest)
    await host.write(b"/shared/file", b"new")
    await (host.sync() if is_away else converge(host, guest))
    await host.forget(keep=1)
    assert (await converge(guest, host))[b"shared/file"] == b"new"
    versions = guest.rows.versions(guest.node(b"/shared/file").id)
    assert [bool(each.content) for each in versions] == [False, True]


async def test_a_guests_link_brings_back_a_file_that_is_erased(host_and_guest, tenant):
    host, guest = host_and_guest
    await host.write(b"/shared/old", b"old")
    await converge(host, guest)
    old, folder = guest.node(b"/shared/old"), guest.node(b"/shared")
    await guest.apply(Link(file_time(), old.id, folder.id, b"link"))
    await host.remove(b"/shared/old")
    await host.sync()
    await host.prune(deleted_only=True)
    guest_forgetting.follow(tenant.server, tenant.id)
    assert await converge(guest, host) == {b"shared": None, b"shared/link": b"old"}


@pytest.mark.parametrize("first", ["overwrites", "appends"])
async def test_pruned_bytes_hold_back_a_guests_file_only_while_it_uses_them(host_and_guest, first):
    host, guest = host_and_guest
    await host.write(b"/shared/f", b"never fetched")
    await host.sync()
    await guest.sync()
    handle = await guest.open(b"/shared/f")
    await host.write(b"/shared/f", b"theirs")
    await host.forget(keep=1)
    await guest.sync()
    await guest.pour(handle, len(b"never fetched") * (first == "appends"), b"the guest's own")
    await guest.files.release(handle)
    if first == "appends":
        with pytest.raises(Parked, match="Save it again"):
            await guest.sync()
        (copy,) = (path for path in inodes(guest) if b"conflict" in path)
        await guest.write(b"/" + copy, b"the guest's own")
    tree = await converge(guest, host)
    assert (tree.pop(b"shared"), tree.pop(b"shared/f")) == (None, b"theirs")
    assert list(tree.values()) == [b"the guest's own"]


@pytest.mark.parametrize("is_kept", [True, False])
async def test_a_guests_undo_across_forgotten_saves_is_right_or_refused(host_and_guest, is_kept):
    host, guest = host_and_guest

    async def meet(snapshot=None):
        await converge(host, guest, host)
        if snapshot and is_kept:
            await host.apply(TakeSnapshot(file_time(), snapshot))

    await host.write(b"/shared/f", b"old")
    await meet("before")
    with activity(guest) as editing:
        await guest.write(b"/shared/f", b"edited")
        await guest.settle()
    await meet("after")
    await host.move(b"/shared/f", b"/shared/moved")
    await host.write(b"/shared/f", b"a stranger")
    await meet()
    for data in b"x", b"y", b"edited":
        await host.save(b"/shared/moved", data, "sed")
        await meet()
    await host.forget(keep=1)
    await meet()
    if is_kept:
        await undo_on(guest, editing)
    else:
        with pytest.raises(Gone, match=spelled(editing.id)[:SHORT_DIGITS]):
            await undo_on(guest, editing)
    assert await converge(guest, host) == {
        b"shared": None,
        b"shared/f": b"a stranger",
        b"shared/moved": b"old" if is_kept else b"edited",
    }


async def test_a_fold_between_two_pages_starts_the_pull_again(host_and_guest, tenant, monkeypatch):
    host, guest = host_and_guest
    await converge(host, guest)
    with tenant.session() as session:
        [(account,)] = session.query("SELECT account FROM membership WHERE role = 'guest'")
        caller = grants.caller_of(session, account)
    monkeypatch.setattr(wire, "PULL_BYTES", 1)
    asked = wire.Pull(guest.remote.peer.device, 0, 0, 0, 0)
    asked = asked._replace(resume=guest_views.pulled(tenant.server, caller, asked).resume)
    assert guest_views.pulled(tenant.server, caller, asked).resume
    upkeep(tenant)
    with pytest.raises(OutOfStep):
        guest_views.pulled(tenant.server, caller, asked)


async def test_a_guest_pushes_again_what_a_folded_view_lost(host_and_guest, tenant):
    host, guest = host_and_guest
    for data in b"first", b"second":
        await guest.write(b"/shared/early", data)
        await converge(guest, host)
    upkeep(tenant)
    image = Image(tenant)
    await guest.write(b"/shared/late", b"lost")
    await guest.sync()
    image.restore()
    tree = await converge(guest, host)
    assert tree == {b"shared": None, b"shared/early": b"second", b"shared/late": b"lost"}
