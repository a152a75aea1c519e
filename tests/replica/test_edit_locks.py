"""`bvfs lock`, between users of a real server."""

import errno
import os
from types import SimpleNamespace

import pytest
import trio

from bvfs.agents.fsspec.filesystem import BvfsFileSystem
from bvfs.client.server_client import ServerUnavailable
from bvfs.model.errors import BvfsError
from bvfs.model.limits import CONFLICT_MARK
from bvfs_server.services.accounts import users
from bvfs_server.services.accounts.callers import Role
from tests.mounts import bvfs_here, eventually
from tests.replicas import SAVES, converge, devices
from tests.server.rest import Rest, ok
from tests.server.rpc import rpc_client
from tests.server.sharing import new_user, revoke, share
from tests.servers import http_client


@pytest.fixture
def owner(api, tenant):
    with http_client(api.url, tenant.token) as http:
        yield SimpleNamespace(http=http, rest=Rest(http))


@pytest.fixture
def member(api, tenant):
    with new_user(api, tenant, Role.MEMBER) as user:
        yield user


@pytest.fixture
async def rivals(by_hand, api, tenant, member, monkeypatch, tmp_path):
    """A device of the owner, and one of the member."""
    async with devices(tmp_path, api.url, "owner") as (first,):
        first.remote.peer.client._token = tenant.token
        monkeypatch.setenv("BVFS_TOKEN", member.token)
        async with devices(tmp_path, api.url, "member") as (second,):
            yield first, second


def lock(user, path):
    return ok(user.rest.ask("PUT", "lock", path))


def locked(user):
    return [each["path"] for each in ok(user.http.get("/v1/locks"))]


def is_refused(answer):
    return answer.status_code == 403 and "is locked by" in answer.json()["cause"]


async def test_a_lock_outlasts_each_way_of_saving_and_follows_renames(rivals, owner):
    holder, other = rivals
    owner.rest.put("d/f", b"first")
    lock(owner, "d/f")
    await converge(holder, other)
    for way in SAVES:
        await holder.save(b"/d/f", way.encode(), way)
        await converge(holder, other)
        assert locked(owner) == ["/d/f"], way
        with pytest.raises(BvfsError, match="f' is locked by"):
            await other.save(b"/d/f", b"rival", way)
    await holder.move(b"/d/f", b"/d/g")
    await holder.move(b"/d", b"/e")
    await converge(holder, other)
    assert locked(owner) == ["/e/g"]
    await other.write(b"/e/f", b"the old name is free")
    await holder.remove(b"/e/g")
    await converge(holder, other)
    with pytest.raises(BvfsError, match="g' is locked by"):
        await other.write(b"/e/g", b"the name is kept")
    for path in sorted(await other.tree(), reverse=True):
        await other.remove(b"/" + path)
    assert await converge(other, holder) == {} and locked(owner) == []


async def test_offline_work_against_a_lock_is_kept_beside_the_file(rivals, owner):
    holder, other = rivals
    names = [f"{folder}/f" for folder in (*SAVES, "deleted", "renamed", "moved", "vacant")]
    for name in names:
        owner.rest.put(name, b"locked")
    await converge(holder, other)
    for name in names:
        lock(owner, name)
    ok(owner.rest.ask("DELETE", "", "vacant/f"))
    for way in SAVES:
        await other.save(f"/{way}/f".encode(), b"offline", way)
    await other.write(b"/vacant/f", b"offline")
    await other.remove(b"/deleted/f")
    await other.remove(b"/deleted")
    await other.move(b"/renamed/f", b"/renamed/g")
    await other.move(b"/moved", b"/elsewhere")
    files = {path: data for path, data in (await converge(other, holder)).items() if data}
    copies = {
        path.split(b"/")[0].decode(): files.pop(path)
        for path in list(files)
        if CONFLICT_MARK in path
    }
    assert copies == dict.fromkeys([*SAVES, "vacant"], b"offline")
    assert files == {name.encode(): b"locked" for name in names[:-1]}


def test_the_api_refuses_every_change_of_another_users_file(api, owner, member):
    owner.rest.put("d/f", b"first")
    member.rest.put("d/f", b"second")
    member.rest.put("other", b"other")
    saved = member.rest.activities("d/f")[0]["id"]
    assert lock(owner, "d/f") == lock(owner, "d/f")
    ask, over = member.rest.ask, {"path": "d/f", "overwrite": True}
    answers = [
        member.http.put("/v1/content/d/f", content=b"third"),
        *(ask("DELETE", "", path) for path in ("d/f", "d")),
        *(ask("POST", "move", path, json={"path": "new"}) for path in ("d/f", "d")),
        *(ask("POST", action, "other", json=over) for action in ("move", "copy")),
        ask("POST", "restore", "d/f", version=1),
        member.rest.undo(saved),
        ask("PUT", "lock", "d/f"),
        ask("DELETE", "lock", "d/f"),
    ]
    assert [answer.text for answer in answers if not is_refused(answer)] == []
    with rpc_client(api.grpc, member.token) as rpc:
        assert rpc.status("TrashNode", ref={"path": "d/f"}) == "PERMISSION_DENIED"
    assert ask("DELETE", "lock", "d/f", force=True).status_code == 403
    assert member.rest.read("d/f") == b"second" and locked(member) == ["/d/f"]
    assert [ask("PUT", "lock", path).status_code for path in ("d", "absent")] == [400, 404]
    ok(ask("POST", "copy", "d/f", json={"path": "copy"}))
    owner.rest.put("d/f", b"the holder may")

    lock(member, "other")
    assert is_refused(owner.rest.ask("DELETE", "lock", "other"))
    ok(owner.rest.ask("DELETE", "lock", "other", force=True))
    ok(owner.rest.ask("DELETE", "lock", "d/f"))
    member.rest.put("d/f", b"free again")
    log = ok(owner.http.get("/v1/audit", params={"action": "lock"}))["items"]
    assert [each["action"] for each in log] == ["lock.release", "lock.force", *["lock.take"] * 2]


def test_a_lock_goes_with_its_holders_rights(api, tenant, owner, member):
    for path in "shared/f", "shared/g", "private", "theirs":
        owner.rest.put(path, b"first")
    lock(owner, "private")
    lock(owner, "shared/g")
    lock(member, "theirs")
    with new_user(api, tenant) as guest:
        grant = share(owner.http, "shared", user=guest.email, permission="edit")
        lock(guest, "shared/f")
        assert locked(guest) == ["/shared/f", "/shared/g"]
        assert is_refused(guest.http.put("/v1/content/shared/g", content=b"second"))
        assert is_refused(owner.http.put("/v1/content/shared/f", content=b"second"))
        revoke(owner.http, grant)
        share(owner.http, "shared", user=guest.email, permission="edit")
    users.remove(tenant.server.pool, tenant.id, member.email)
    assert locked(owner) == ["/private", "/shared/g"]
    for path in "shared/f", "theirs":
        owner.rest.put(path, b"second")


def test_mounts_and_commands_refuse_at_once(api, tenant, owner, mount_replica):
    holder = mount_replica("holder")
    holder.shell("mkdir -p s/d; echo 1 >s/d/f; echo 1 >private; bvfs snapshot create old")
    holder.shell("echo 2 >s/d/f")
    assert bvfs_here("lock", holder.path / "s/d/f", env=holder.env).stdout.startswith("Locked")
    bvfs_here("lock", holder.path / "private", env=holder.env)
    with new_user(api, tenant) as guest:
        share(owner.http, "s", user=guest.email, permission="edit")
    other = mount_replica("other", "--path", "s", token=guest.token)
    file, spare = other.path / "d/f", other.path / "spare"
    spare.write_text("spare")
    for change in (
        lambda: os.open(file, os.O_WRONLY),
        lambda: os.truncate(file, 0),
        lambda: file.unlink(),
        lambda: file.rename(spare),
        lambda: spare.rename(file),
        lambda: file.parent.rename(other.path / "e"),
        lambda: os.link(file, other.path / "link"),
    ):
        with pytest.raises(OSError) as refusal:
            change()
        assert refusal.value.errno == errno.EPERM
    for words in ("rm", "-r", file.parent), ("cp", spare, file), ("lock", file), ("unlock", file):
        assert "f' is locked by" in bvfs_here(*words, check=False, env=other.env).stderr
    with pytest.raises(OSError, match="f' is locked by"):
        BvfsFileSystem(vault=other.vault).pipe_file("/s/d/f", b"fsspec")
    assert [each["path"] for each in other.json("locks", cwd=other.path)] == ["/s/d/f"]
    assert file.read_text() == "2\n" and other.json("status", other.path)["parked_changes"] == 0

    holder.shell("sed -i s/2/3/ s/d/f; rm private")
    assert "/private (deleted)" in holder.bvfs("locks", holder.path).stdout
    for path in "s/d/f", "private":
        bvfs_here("unlock", holder.path / path, env=holder.env)
    eventually(lambda: not other.shell("echo -n 2>/dev/null >>d/f || echo no"), "the lock's end")
    assert file.read_text() == "3\n"


async def test_a_lock_needs_the_server(rivals, owner):
    holder, _ = rivals
    owner.rest.put("f", b"first")
    await holder.vault.exchange()
    assert await holder.read(b"/f") == b"first"
    holder.network.offline = True
    with pytest.raises(ServerUnavailable), trio.fail_after(30):
        await holder.vault.exchange()


def test_a_vault_with_no_server_says_so(plain):
    for words in ("lock", "/f"), ("unlock", "/f"), ("locks",):
        assert "is on no server" in plain.refusal(*words)
