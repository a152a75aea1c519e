"""A guest's mount: what it holds, what it may send, and what it never hears of."""

import errno
import os
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from stat import S_IFLNK
from uuid import UUID

import pytest

from bvfs.content import manifest
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import fresh
from bvfs.model import operations as ops
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, new_id
from bvfs.model.records import EMPTY, Content
from bvfs.namespace.conflicts.intents import Intent, fingerprint
from bvfs.namespace.history.events import Events
from bvfs.protocol import wire
from bvfs.replica.create import join
from bvfs_server.dev.processes import start_api
from bvfs_server.services.accounts import tenants
from bvfs_server.services.backup import backups
from tests.mounts import noise
from tests.replicas import SAVES, devices, start_no_rounds
from tests.server.clients import Device, content_of, digest, new_file, new_folder
from tests.server.rest import ok
from tests.server.services.upkeep.test_recovery import recovered
from tests.server.sharing import revoke, share
from tests.servers import running_api
from tests.undoing import activity, undo_on

SECRET = b"the secret bytes"


@pytest.fixture
def tree(rest):
    rest.put("team/shared/notes", b"secret past")
    rest.put("team/shared/secret-deleted", b"secret deleted")
    deleted = ok(rest.ask("GET", "", "team/shared/secret-deleted"))["id"]
    ok(rest.ask("DELETE", "", "team/shared/secret-deleted"))
    rest.put("team/shared/notes", b"present")
    rest.put("team/secret/file", SECRET)
    paths = "team", "team/shared", "team/shared/notes", "team/secret", "team/secret/file"
    ids = {path.rpartition("/")[2]: ok(rest.ask("GET", "", path))["id"] for path in paths}
    return {k: bytes.fromhex(v.replace("-", "")) for k, v in {**ids, "deleted": deleted}.items()}


@pytest.fixture
def replica(api, guest, tmp_path, monkeypatch):
    monkeypatch.setenv("BVFS_TOKEN", guest.token)
    start_no_rounds(monkeypatch)

    @asynccontextmanager
    async def started():
        async with devices(tmp_path, api.url, "guest") as (device,):
            yield device

    return started


def move(rest, path, to):
    ok(rest.ask("POST", "move", path, json={"path": to, "overwrite": True}))


def test_a_guest_pulls_nothing_of_the_past_or_of_the_rest(tree, rest, guest, device):
    share(rest.http, "team/shared", user=guest.email)
    device.apply(
        ops.Link(1, tree["notes"], tree["secret"], b"secret-name"),
        ops.SetLabel(1, tree["notes"], "link", tree["file"], b"secret"),
        ops.SetXattr(1, tree["team"], b"user.secret", b"secret"),
        ops.TakeSnapshot(1, "secret"),
    )
    theirs = Device(guest.http)
    pulled = theirs.pull(0)
    assert b"notes" in repr(pulled).encode() and "secret" not in repr(pulled)
    for hidden in *(tree[name] for name in ("secret", "file", "deleted")), digest(b"secret past"):
        assert repr(hidden)[2:-1] not in repr(pulled)
    rest.put("team/secret/more", b"more")
    rest.put("team/beside", b"more")
    assert theirs.pull(pulled.seq).head == pulled.seq == 1
    by_id = ok(guest.rest.ask("GET", "", "", node=tree["notes"].hex()))
    assert by_id["path"] == "/team/shared/notes"
    assert guest.rest.ask("GET", "", "team/secret/secret-name").status_code == 403


def test_a_hash_tells_a_guest_nothing_and_opens_nothing(tree, rest, guest, device):
    share(rest.http, "team/shared", user=guest.email, permission="edit")
    root, pages = manifest.build([manifest.Run(digest(SECRET), 0, 1)] * 20, digest)
    long = Content(root, 20, 20, None)
    device.apply(new_file(b"long", long), pages=pages.values())
    theirs = Device(guest.http)
    theirs.pull(0)
    hidden = [SECRET, b"secret past", b"secret deleted"]
    assert theirs.missing(*hidden, b"present") == [digest(each) for each in hidden]
    assert theirs.call(wire.NEGOTIATE, (), tuple(pages)).pages == tuple(pages)
    for data in hidden:
        assert theirs.call(wire.RESOLVE, (digest(data),)) == ((), ())
        assert guest.http.get(f"/v1/storage/chunks/{digest(data).hex()}").status_code == 404
    for content, sent in (content_of(SECRET), ()), (long, ()), (long, pages.values()):
        with pytest.raises(BvfsError) as caught:
            theirs.apply(new_file(b"stolen", content, tree["shared"]), pages=sent)
        assert caught.value.errno == errno.ENODATA
    theirs.upload(SECRET)  # Whoever has the bytes may name them.
    theirs.apply(new_file(b"mine", SECRET, tree["shared"]))

    ((_, signed),) = theirs.call(wire.RESOLVE, (digest(b"present"),)).packs
    assert guest.http.get(signed.url).content == b"present"
    move(rest, "team/shared/notes", "team/notes")
    assert guest.http.get(signed.url).status_code == 404
    assert theirs.missing(b"present")


def test_an_id_from_outside_is_refused_like_one_that_never_was(tree, rest, guest):
    share(rest.http, "team/shared", user=guest.email, permission="edit")
    theirs, shared, notes = Device(guest.http), tree["shared"], tree["notes"]
    theirs.upload(SECRET)
    for node in *(tree[name] for name in ("file", "secret", "team", "deleted")), new_id():
        refusals = {
            theirs.push(intent).outcomes[0].refusal
            for intent in (
                new_file(b"file", SECRET, node),
                new_folder(b"secret", node),
                ops.Link(1, node, shared, b"stolen"),
                ops.Link(1, notes, node, b"planted"),
                ops.Unlink(1, node, tree["secret"], b"file"),
                ops.Rename(1, node, tree["secret"], b"file", shared, b"stolen"),
                ops.Rename(1, notes, shared, b"notes", node, b"planted"),
                ops.Rename(1, notes, shared, b"notes", shared, b"other", node),
                ops.SetAttrs(1, node, 0),
                ops.SetXattr(1, node, b"user.a", None),
                ops.SetLabel(1, node, "tag", b"a", b""),
                ops.Save(1, node, 1, content_of(SECRET), None),
                Intent(ops.Save(1, notes, 2, content_of(SECRET), None), place=(node, b"file")),
            )
        }
        assert [refusal.errno for refusal in refusals] == [errno.EACCES]
    for operation in (
        ops.TakeSnapshot(1, "mine"),
        ops.Fork(1, shared, shared, "mine"),
        ops.Erase(1, ((notes, 1),)),
        ops.SetLabel(1, notes, "link", tree["file"], b""),
        ops.Rename(1, shared, tree["team"], b"shared", ROOT, b"moved"),
    ):
        assert theirs.push(operation).outcomes[0].refusal.errno == errno.EACCES
    for path in b"/team/secret", b"/team/never":
        with pytest.raises(BvfsError, match="No share lets"):
            theirs.call(wire.HELLO, wire.FORMAT, new_id(), "laptop", path, 0)


def test_a_save_does_not_tell_whether_the_file_once_had_those_bytes(tree, rest, guest):
    share(rest.http, "team/shared", user=guest.email, permission="edit")
    theirs, place = Device(guest.http), (tree["shared"], b"notes")
    saves = [ops.Save(1, tree["notes"], 0, content_of(each), 1) for each in (b"secret past", b"no")]
    outcomes = [theirs.push(Intent(save, fingerprint(EMPTY), place)).outcomes for save in saves]
    assert [each.refusal and each.refusal.errno for (each,) in outcomes] == [errno.ENODATA] * 2


@pytest.mark.parametrize("data", [SECRET, b"the secret bites"])
def test_a_full_quota_is_no_dedup_answer(tree, rest, guest, tenant, data):
    share(rest.http, "team/shared", user=guest.email, permission="edit")
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    for upload in lambda: Device(guest.http).upload(data), lambda: put(guest.http, data):
        with pytest.raises(BvfsError, match="quota"):
            upload()


def test_an_upload_does_not_tell_a_files_other_names(tree, rest, guest, device):
    share(rest.http, "team/shared", user=guest.email, permission="edit")
    device.apply(ops.Link(1, tree["file"], tree["shared"], b"linked"))
    upload = ok(guest.http.post("/v1/files", json={"path": "team/shared/linked", "size": 3}))
    guest.http.put(upload["parts"][0]["url"], content=b"new").raise_for_status()
    saved = ok(guest.http.post(f"/v1/files/{upload['upload_id']}/commit"))
    assert saved["path"] == "/team/shared/linked"


def put(http, data):
    if (reply := http.put("/v1/content/team/shared/guess", content=data)).is_error:
        raise BvfsError(0, reply.json()["cause"], "")


@pytest.mark.parametrize("way", ["", "/file", "/never", "/file/below"])
def test_a_symbolic_link_leads_a_guest_nowhere(tree, rest, guest, way):
    share(rest.http, "team/shared", user=guest.email, permission="edit")
    theirs, answers = Device(guest.http), []
    for name, target in ("a", b"../secret"), ("b", b"../absent"):
        link = new_file(name.encode(), None, tree["shared"])
        theirs.apply(link._replace(mode=S_IFLNK | 0o777, target=target))
        path, notes = f"team/shared/{name}{way}", "team/shared/notes"
        replies = [
            guest.http.get(f"/v1/content/{path}"),
            guest.rest.ask("GET", "children", path),
            guest.rest.ask("POST", "copy", path, json={"path": f"team/shared/copy-{name}"}),
            guest.rest.ask("POST", "copy", notes, json={"path": f"{path}/x", "overwrite": True}),
            guest.rest.ask("POST", "move", notes, json={"path": f"{path}/x", "overwrite": True}),
            guest.http.put(f"/v1/content/{path}/x", content=SECRET),
            guest.http.put(f"/v1/content/{path}", content=SECRET),
        ]
        assert not any("/team/secret" in each.text for each in replies)
        answers.append([(each.status_code, each.json().get("errno")) for each in replies])
    assert answers[0] == answers[1]
    assert rest.names("team/secret") == ["file"]


async def test_a_guests_journal_tells_what_changed_in_the_share(tree, rest, guest, replica):
    share(rest.http, "team/shared", user=guest.email)
    rest.put("team/shared/old/gone", b"gone")
    rest.put("team/shared/leaves", b"leaves")
    async with replica() as device:
        rest.put("team/shared/notes", b"newer")
        rest.put("team/shared/new/made", b"made")
        move(rest, "team/shared/notes", "team/shared/new/notes")
        move(rest, "team/shared/leaves", "team/secret/left")
        move(rest, "team/secret/file", "team/shared/came")
        ok(rest.ask("DELETE", "", "team/shared/old"))
        await device.sync()
        events = list(Events(device.rows, b"/team/shared").of(device.rows.changes(0)))
        assert "secret" not in repr(events)
    assert [(each.kind, each.path, bool(each.change.author)) for each in events] == [
        ("deleted", b"old/gone", False),
        ("deleted", b"old", False),
        ("deleted", b"leaves", False),
        ("added", b"came", True),
        ("added", b"new", False),
        ("renamed", b"new/notes", False),
        ("added", b"new/made", True),
        ("modified", b"new/notes", True),
    ]


@pytest.mark.parametrize("way", ["remove", "sed", "vim"])
async def test_an_undo_never_empties_a_file_whose_bytes_have_left_the_share(
    tree, rest, guest, device, replica, way
):
    share(rest.http, "team/shared", user=guest.email, permission="edit")
    device.apply(ops.Link(1, tree["notes"], tree["secret"], b"twin"))
    path = b"/team/shared/notes"
    async with replica() as theirs:
        with activity(theirs) as by:
            await (theirs.remove(path) if way == "remove" else theirs.save(path, b"oops", way))
        await theirs.sync()
        wanted = await theirs.tree()
        with pytest.raises(BvfsError, match="pruned"):
            await undo_on(theirs, by)
        await theirs.sync()
        assert await theirs.tree() == wanted


@pytest.fixture
def mortal(guest, server, tenant, new_database, tmp_path, monkeypatch):
    """Starts the guest's replicas on an API of its own, and replaces that by a recovered one."""
    monkeypatch.setenv("BVFS_TOKEN", guest.token)
    start_no_rounds(monkeypatch)
    lost = replace(server.settings, database_url=new_database())

    @asynccontextmanager
    async def mounted(name, path="/"):
        join(VaultFolder(tmp_path / name), fresh()._replace(store=api.url, name=name, path=path))
        async with devices(tmp_path, api.url, name) as (device,):
            yield device

    def recover():
        api.kill()
        recovered(tenant, lost)
        api.child = start_api(lost, tmp_path / "api.log", int(api.url.rpartition(":")[2]))

    with running_api(server.settings, tmp_path) as api:
        yield mounted, recover


@pytest.mark.parametrize("permission", ["view", "edit"])
async def test_a_guests_mount_outlasts_a_recovery(
    tree, rest, guest, server, tenant, mortal, permission
):
    """It sends again what it saved after the backup, and nothing of anyone else's."""
    share(rest.http, "team/shared", user=guest.email, permission=permission)
    mounted, recover = mortal
    for name in *SAVES, "deleted", "moved":
        rest.put(f"team/shared/{name}", name.encode())
    async with mounted("guest") as device:
        edits = permission == "edit"
        for data in (b"first", b"backed up") if edits else ():
            await device.save(b"/team/shared/notes", data)
            await device.sync()
        backups.back_up(server, tenant.id)
        if edits:
            for way in (*SAVES, *SAVES):
                await device.save(b"/team/shared/" + way.encode(), os.urandom(9), way)
                await device.sync()
            await device.mkdir(b"/team/shared/late")
            await device.write(b"/team/shared/late/made", b"made since")
            await device.move(b"/team/shared/moved", b"/team/shared/late/moved")
            await device.remove(b"/team/shared/deleted")
            await device.sync()
        rest.put("team/shared/unseen", b"a member's, which no member's mount saw")
        await device.sync()
        if edits:
            await device.write(b"/team/shared/offline", b"never sent")
        wanted = await device.tree()
        del wanted[b"team/shared/unseen"]
        recover()
        await device.sync()
        assert await device.tree() == wanted
    async with mounted("another") as another:
        assert await another.tree() == wanted


async def test_a_guests_work_outlasts_what_it_was_built_on(
    tree, rest, guest, server, tenant, mortal
):
    share(rest.http, "team/shared", user=guest.email, permission="edit")
    backups.back_up(server, tenant.id)
    for name in "lost/inside", "edited", "read":
        rest.put(f"team/shared/{name}", b"not in the backup")
    mounted, recover = mortal
    async with (
        mounted("guest", "/team/shared") as device,
        mounted("in", "/team/shared/lost") as two,
    ):
        await device.write(b"/team/shared/lost/mine", b"acknowledged")
        await device.sync()
        await device.write(b"/team/shared/edited", b"never sent")
        await two.write(b"/team/shared/lost/kept", b"it waits")
        await device.open(b"/team/shared/read", os.O_RDONLY)
        recover()
        with pytest.raises(BvfsError, match="parked"):
            await device.sync()
        await device.sync()
        with pytest.raises(BvfsError, match="share it again"):
            await two.sync()
        assert await two.read(b"/team/shared/lost/kept") == b"it waits"
    async with mounted("another") as another:
        saved = {b"notes": b"present", b"mine": b"acknowledged", b"edited": b"never sent"}
        found = (await another.tree()).items()
        assert {path.removeprefix(b"team/shared/"): data for path, data in found if data} == saved


async def test_a_guests_replica_follows_the_share(tree, rest, guest, replica):
    made = share(rest.http, "team/shared", user=guest.email, permission="edit")
    top, large = {b"team": None, b"team/shared": None}, noise(1, 24 << 20)
    async with replica() as device:
        assert await device.tree() == {**top, b"team/shared/notes": b"present"}
        rest.put("team/secret/large", large)
        move(rest, "team/secret", "team/shared/in")
        move(rest, "team/shared/notes", "team/notes")
        await device.sync()
        assert await device.tree() == {
            **top,
            b"team/shared/in": None,
            b"team/shared/in/file": SECRET,
            b"team/shared/in/large": large,
        }
        for way in SAVES:
            await device.save(b"/team/shared/in/file", way.encode(), way)
            await device.sync()
            assert rest.read("team/shared/in/file") == way.encode()
            assert device.contradictions() == []
        await device.move(b"/team/shared/in/large", b"/team/shared/large")
        await device.write(b"/team/shared/in/file", b"the guest's")
        rest.put("team/shared/in/file", b"the member's")
        await device.sync()
        saved = (await device.tree()).values()
        assert {b"the guest's", b"the member's", large} <= set(saved)

        revoke(rest.http, made)
        with pytest.raises(BvfsError, match="Nothing is shared"):
            await device.sync()


async def test_a_viewers_write_is_parked_and_the_mount_goes_on(tree, rest, guest, replica):
    share(rest.http, "team/shared", user=guest.email)
    async with replica() as device:
        await device.write(b"/team/shared/mine", b"mine")
        rest.put("team/shared/notes", b"newer")
        with pytest.raises(BvfsError, match="parked"):
            await device.sync()
        assert await device.read(b"/team/shared/notes") == b"newer"
        assert await device.read(b"/team/shared/mine") == b"mine"
    assert rest.names("team/shared") == ["notes"]


async def test_deleting_a_parked_snapshot_ends_its_refusal(tree, rest, guest, replica):
    share(rest.http, "team/shared", user=guest.email, permission="edit")
    async with replica() as device:
        await device.apply(ops.TakeSnapshot(time.time_ns(), "mine"))
        with pytest.raises(BvfsError, match="parked"):
            await device.sync()
        await device.write(b"/team/shared/later", b"later")
        await device.apply(ops.DropSnapshot(time.time_ns(), "mine"))
        await device.sync()
    assert rest.read("team/shared/later") == b"later"


async def test_a_shared_file_is_mounted_alone_and_saved_in_place(tree, rest, guest, replica):
    made = share(rest.http, "team/secret/file", user=guest.email, permission="edit")
    folder = UUID(ok(rest.ask("GET", "", "team/secret"))["id"]).bytes
    member = Device(rest.http)
    member.upload(b"replaced")
    async with replica() as device:
        ok(rest.ask("DELETE", "", "team/secret/file"))
        saved = new_file(b"file", b"replaced", folder)
        member.apply(saved._replace(replaces=UUID(made["node"]).bytes))
        await device.sync()
        assert [data for data in (await device.tree()).values() if data] == [b"replaced"]
        await device.write(b"/team/secret/file", b"edited")
        await device.sync()
    assert rest.read("team/secret/file") == b"edited"
