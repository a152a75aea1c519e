"""`share` and `audit`, on real mounts."""

import re

import httpx
import pytest

from tests.mounts import bvfs, eventually
from tests.server.rest import Rest, ok
from tests.server.sharing import new_user, share
from tests.server.spaces import make_released


def test_a_folder_is_handed_to_a_guest_and_taken_back(api, tenant, mount_replica):
    owner = mount_replica("owner")
    owner.shell("mkdir -p team/shared; echo secret > team/secret; echo one > team/shared/notes")
    with new_user(api, tenant) as guest:
        terms = "--with", guest.email, "--permission", "edit"
    grant = owner.json("share", "add", owner.path / "team/shared", *terms)
    theirs = mount_replica("guest", "--path", "team/shared", token=guest.token)
    theirs.shell("sed -i s/one/two/ notes; mkdir sub; echo new > sub/file")
    theirs.sync()
    owner.sync()
    assert (owner.path / "team/shared/notes").read_text() == "two\n"
    (owner.path / "team/shared/sub/file").write_text("changed")
    eventually(lambda: (theirs.path / "sub/file").read_text() == "changed", "the owner's edit")
    assert len(theirs.json("log", theirs.path / "sub/file")) == 2
    theirs.bvfs("log", theirs.path)
    theirs.bvfs("trash", "list", theirs.path)
    assert theirs.bvfs("grep", "secret", theirs.path, check=False).returncode == 1
    assert "sub/file" in theirs.bvfs("grep", "-l", "changed", theirs.path).stdout
    for command in "snapshot create s", "fork sub copy", "link add notes sub", "backup sub b":
        assert "A guest cannot" in theirs.shell(f"! bvfs {command} 2>&1")
    theirs.sync()  # Nothing is parked.
    theirs.check()

    terms = "--link", "--max-downloads", "2", "--password"
    link = owner.json("share", "add", owner.path / "team/secret", *terms, input="\ufeffsesame\r\n")
    assert httpx.get(link["url"], auth=("", "sesame"), trust_env=False).text == "secret\n"
    assert "1 of 2" in owner.bvfs("share", "list", owner.path).stdout
    below = owner.json("share", "list", owner.path / "team/shared")
    assert [each["id"] for each in below] == [grant["id"]]

    there = {"env": {"BVFS_SERVER": api.url, "BVFS_TOKEN": tenant.token}}
    bvfs("share", "revoke", grant["id"], **there)
    assert "Nothing is shared" in theirs.bvfs("sync", theirs.path, check=False).stderr
    assert "share.revoke" in bvfs("audit", "-n", "1", **there).stdout
    bvfs("share", "add", "team/shared", "--with", guest.email, **there)
    theirs.sync()


def test_sharing_with_a_new_address_prints_an_invitation(api, tenant, http):
    Rest(http).put("plan", b"data")
    env = {"BVFS_SERVER": api.url, "BVFS_TOKEN": tenant.token}
    told = bvfs("share", "add", "plan", "--with", "new@example.org", env=env)
    assert "Send this link to new@example.org" in told.stderr
    assert "as a guest" in http.get(told.stdout.strip()).text
    assert share(http, "plan", user="new@example.org")["invitation"] is None
    make_released(tenant, tenant.token)
    assert http.post("/v1/shares", json={"user": "other@example.org"}).status_code == 404


def test_a_date_is_local_and_rm_r_is_one_item_of_the_servers_trash(
    api, tenant, http, mount_replica
):
    mount = mount_replica("owner")
    mount.shell("mkdir -p d/in/empty; echo 1 > d/in/f; echo 2 > d/g; echo 3 > kept")
    mount.shell("rm -r d")
    mount.sync()
    assert Rest(http).trashed(grouped=True) == ["/d"]
    env = {"BVFS_SERVER": api.url, "BVFS_TOKEN": tenant.token, "TZ": "Asia/Kolkata"}
    bvfs("share", "add", "kept", "--link", "--expires", "2099-03-31", env=env)
    assert ok(http.get("/v1/shares"))[0]["expires"].startswith("2099-03-31T18:29:59")


def test_a_guest_searches_only_the_present_of_the_share(api, tenant, http, mount_replica):
    rest = Rest(http)
    rest.put("team/shared/kept", b"a bygone needle")
    for path in "team/shared/kept", "team/shared/leaving", "team/secret":
        rest.put(path, b"a needle in " + path.encode())
    with new_user(api, tenant) as guest:
        share(http, "team/shared", user=guest.email)
    theirs = mount_replica("guest", token=guest.token)

    def require_found(word, *names):
        for command in ["grep", "-l"], ["search"]:
            done = theirs.bvfs(*command, word, theirs.path, check=False)
            assert not done.stderr and done.returncode == (0 if names else 1)
            assert sorted(set(re.findall(r"team/(\S*\w)", done.stdout))) == list(names)

    require_found("needle", "shared/kept", "shared/leaving")
    require_found("bygone")
    ok(rest.ask("POST", "move", "team/shared/leaving", json={"path": "team/left"}))
    rest.put("team/shared/new", b"another needle")
    theirs.sync()
    require_found("needle", "shared/kept", "shared/new")


@pytest.mark.parametrize(
    ("words", "status", "told"),
    [
        (["share", "add", "."], 2, "either --with"),
        (["share", "add", ".", "--link"], 1, "not in a mounted vault"),
        (["share", "revoke", "nonsense"], 2, "UUID"),
        (["audit"], 1, "No server is named"),
    ],
)
def test_a_mistake_is_named(words, status, told, tmp_path):
    done = bvfs(*words, check=False, cwd=tmp_path, env={"BVFS_SERVER": ""})
    assert done.returncode == status and told in done.stderr
