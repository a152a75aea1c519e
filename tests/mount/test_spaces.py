"""Spaces from the command line, with real mounts."""

import json
import os

import fsspec

from bvfs.model.limits import MIB
from bvfs_server.services.accounts import tenants, users
from bvfs_server.services.accounts.callers import Role
from tests.commands import Plain
from tests.mounts import Mount, bvfs_here, eventually, noise
from tests.server.clients import names, read
from tests.server.spaces import let_in, new_space, put_out

MEMBER = "member@example.org"


def test_one_login_mounts_two_spaces_which_share_a_quota(api, tenant, root, folder, monkeypatch):
    def ask(*line):
        return json.loads(bvfs_here(*line, "--json").stdout)

    def used(mount):
        found = os.statvfs(mount.path)
        return round((found.f_blocks - found.f_bfree) * found.f_frsize / MIB)

    monkeypatch.setenv("XDG_CONFIG_HOME", str(folder / "config"))
    monkeypatch.delenv("BVFS_TOKEN", raising=False)
    tenants.set_quota(tenant.server.pool, tenant.id, 10 * MIB)
    users.add(tenant.server.pool, tenant.id, odd := "a/b?c#d%41@example.org", Role.MEMBER)
    bvfs_here("login", api.url, "--token", tenant.token)
    ask("space", "create", "design", "--server", api.url)
    with (
        Mount(folder / "all", folder / "one") as first,
        Mount(folder / "few", folder / "two") as second,
    ):
        first.mount("--server", api.url)
        second.mount("--server", api.url, "--space", "design")
        for mount, size in (first, 2), (second, 3):
            (mount.path / f"file{size}").write_bytes(noise(size, size * MIB))
            mount.sync()
        first.sync()
        assert (os.listdir(first.path), os.listdir(second.path)) == (["file2"], ["file3"])
        assert (used(first), used(second)) == (5, 5)

        with monkeypatch.context() as patch:
            patch.chdir(second.path)
            assert ask("space", "add", "design", odd, "--role", "admin")["role"] == "admin"
            assert [each["name"] for each in ask("space", "list")] == [tenant.name, "design"]
            assert {"user": odd, "role": "admin"} in ask("space", "list", "design")
            ask("space", "remove", "design", odd)
            ask("share", "add", "file3", "--link")
            assert ask("share", "list", "--space", tenant.name) == []
        assert ask("share", "list", "--server", api.url, "--space", "design")
        mixed = bvfs_here("share", "list", first.path, "--space", "design", check=False)
        assert "is in a mount of" in mixed.stderr

        second.umount()
        place = "mount", second.path, "--vault", second.vault
        assert "not a replica of" in second.bvfs(*place, "--space", tenant.name, check=False).stderr
        assert os.listdir(second.mount("--server", api.url).path) == ["file3"]


def test_a_removed_members_mount_says_so_and_loses_nothing(tenant, folder, mount_replica):
    space = new_space(tenant)
    token = users.add(tenant.server.pool, tenant.id, MEMBER, Role.MEMBER)[1]
    let_in(space, MEMBER)
    mount = mount_replica("theirs", "--space", "design", token=token)
    put_out(space, MEMBER)
    said = "not a member of a space named 'design'"
    eventually(lambda: said in mount.bvfs("status", mount.path, check=False).stdout, "the notice")
    (mount.path / "unsent").write_bytes(b"work")
    assert said in mount.bvfs("sync", mount.path, check=False).stderr
    mount.kill()
    place = "--vault", mount.vault
    mount.bvfs("get", "/unsent", folder / "copy", *place)
    assert (folder / "copy").read_bytes() == b"work"
    assert said in mount.bvfs("mount", mount.path, *place).stderr
    assert (mount.path / "unsent").read_bytes() == b"work"
    assert said in mount.bvfs("umount", mount.path, check=False).stderr
    assert names(space) == []
    let_in(space, MEMBER)
    mount.mount().sync()
    assert read(space, b"/unsent") == b"work"


def test_a_vault_moves_into_a_new_space(api, tenant, tmp_path, monkeypatch):
    monkeypatch.setenv("BVFS_TOKEN", tenant.token)
    space, plain = new_space(tenant), Plain(tmp_path / "vault")
    (tmp_path / "file").write_bytes(b"data")
    plain("put", tmp_path / "file", "/")
    for name, said in ("absent", "not a member"), ("", "cannot name"), ("a/../b", "cannot name"):
        assert said in plain.refusal("migrate", "--to", api.url, "--space", name)
    plain("migrate", "--to", api.url, "--space", "design")
    assert (names(tenant), read(space, b"/file")) == ([], b"data")
    with fsspec.open("bvfs://more", "wb", vault=str(plain.vault)) as file:
        file.write(b"more")
    plain("sync")
    assert read(space, b"/more") == b"more"
