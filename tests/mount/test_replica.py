"""Real mounts of one server, as their users see them."""

import errno
import json
import os
import random
import select
import subprocess
import sys

import pytest

from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Role
from tests.mounts import MIB, SEED, Mount, bvfs, environment, eventually, noise
from tests.servers import running_api


def tree(mount):
    found = (path for path in mount.path.rglob("*") if path.is_file())
    return {str(path.relative_to(mount.path)): path.read_bytes() for path in found}


def holds(path, data):
    return path.exists() and path.read_bytes() == data


def test_convergent_with_two_mounts_and_two_api_processes(server, mount_replica, tmp_path):
    rng = random.Random(SEED)
    ways = [
        "printf {data} > {name}",
        "printf {data} > {name}.{data} && mv {name}.{data} {name}",
        "rm -f {name}; printf {data} > {name}",
        "mv {name} {name}~; printf {data} > {name}; rm -f {name}~",
    ]
    with running_api(server.settings, tmp_path) as second:
        one, two = mount_replica("one"), mount_replica("two", url=second.url)
        for step in range(60):
            mount, name = rng.choice([one, two]), f"d{rng.randrange(2)}/f{rng.randrange(3)}"
            save = rng.choice(ways).format(name=name, data=f"data{step}")
            mount.shell(f"set +e; mkdir -p d0 d1; {save}; true")
            if step == 20:
                second.kill()
            elif step == 45:
                second.start()
        for mount in one, two, one:
            mount.sync()
        assert tree(one) == tree(two)
        assert one.json("status", one.path)["conflicts"] > 0
        assert b"data59" in tree(one).values()
        assert one.json("stats", one.path)["chunks"] == 60  # Each save is a version.
        two.umount()
        two.check()
        two.vault.rename(two.vault.with_suffix(".checked"))  # Its server is about to end.


def test_changes_reach_another_mount_past_the_kernels_caches(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    watch = [sys.executable, "-m", "bvfs", "watch", two.path, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(watch, env=environment(), **pipes) as watcher:
        try:
            watcher.stderr.readline()
            assert not (two.path / "f").exists()
            (one.path / "f").write_bytes(b"first")
            eventually((two.path / "f").exists, "the new file")
            assert (two.path / "f").read_bytes() == b"first"
            assert select.select([watcher.stdout], [], [], 20)[0]
            assert json.loads(watcher.stdout.readline())["path"] == "f"
        finally:
            watcher.kill()
    inodes = [(mount.path / "f").stat().st_ino for mount in (one, two)]
    (one.path / "f").write_bytes(b"again")
    eventually(lambda: holds(two.path / "f", b"again"), "the edit")
    big = noise("big", 40 * MIB)
    (two.path / "big").write_bytes(big)
    two.shell("chmod 600 f; mkdir d; mv f d/g; ln -s d/g link")
    two.sync()
    one.sync()
    assert sorted(os.listdir(one.path)) == ["big", "d", "link"]
    assert (one.path / "link").stat().st_mode & 0o777 == 0o600
    assert (one.path / "big").read_bytes() == big
    two.remount()
    assert [(mount.path / "d/g").stat().st_ino for mount in (one, two)] == inodes
    assert one.json("status", one.path)["pending_bytes"] == 0


def test_offline_work_outlives_an_unmount_and_a_kill(network, mount_replica):
    one, two = mount_replica("one"), mount_replica("two", url=network.url)
    (one.path / "notes.txt").write_bytes(b"old")
    one.sync()
    two.sync()
    assert (two.path / "notes.txt").read_bytes() == b"old"
    network.go_offline()
    two.remount()
    assert (two.path / "notes.txt").read_bytes() == b"old"
    (one.path / "notes.txt").write_bytes(b"first")
    one.sync()
    (two.path / "notes.txt").write_bytes(b"second")
    inode = (two.path / "notes.txt").stat().st_ino
    assert "unavailable" in two.bvfs("sync", two.path, "--timeout", 1, check=False).stderr
    status = two.json("status", two.path, "--list")
    assert not status["online"] and status["pending_changes"] and status["pending_bytes"]
    assert status["paths"] == [{"path": "/notes.txt", "state": "pending"}]
    assert two.bvfs("umount", two.path, "--timeout", 1, check=False).returncode == 1
    two.kill()
    two.mount().kill()
    two.mount()
    assert (two.path / "notes.txt").read_bytes() == b"second"
    network.heal()
    eventually(lambda: len(os.listdir(one.path)) == 2, "the conflict copy")
    two.sync()
    (copy,) = two.path.glob("notes (conflict two *).txt")
    assert tree(one) == tree(two) == {"notes.txt": b"first", copy.name: b"second"}
    assert copy.stat().st_ino == inode
    status = two.json("status", two.path, "--list")
    assert status["paths"] == [{"path": f"/{copy.name}", "state": "conflict"}]
    assert status["online"] and status["conflicts"] == 1 and status["last_error"] is None


def test_offline_work_follows_a_server_to_its_new_address(
    network, mount_replica, api, other_tenant
):
    one = mount_replica("one", url=network.url)
    network.go_offline()
    one.shell("echo kept > f")
    assert one.bvfs("umount", one.path, "--timeout", 1, check=False).returncode == 1
    mount = ("mount", one.path, "--vault", one.vault, "--server", api.url)
    refused = bvfs(*mount, check=False, env={"BVFS_TOKEN": other_tenant.token})
    assert "not a replica" in refused.stderr
    one.mount("--server", api.url).sync()
    assert tree(mount_replica("two")) == {"f": b"kept\n"}


def test_an_undo_point_from_offline_keeps_its_meaning(network, mount_replica):
    one, two = mount_replica("one"), mount_replica("two", url=network.url)
    network.go_offline()
    two.shell("echo before > f")
    ran = two.bvfs("exec", "--json", "sh", "-c", "echo after > f", cwd=two.path)
    one.shell("for name in a b c; do echo theirs > $name; done")
    one.sync()
    network.heal()
    two.sync()
    two.bvfs("restore", two.path, "--at", json.loads(ran.stdout)["from"])
    assert tree(two) == {"f": b"before\n", **dict.fromkeys("abc", b"theirs\n")}


@pytest.mark.parametrize("theirs", ["d/y", "e/y"])
def test_a_merge_from_offline_covers_only_what_it_saw(network, mount_replica, theirs):
    one, two = mount_replica("one", url=network.url), mount_replica("two")
    one.shell("mkdir d; echo 0 > d/x; echo 0 > d/y; bvfs fork d e; bvfs sync")
    two.sync()
    network.go_offline()
    one.shell("echo 1 > e/x; bvfs merge e")
    two.shell(f"echo 2 > {theirs}; bvfs sync")
    network.heal()
    one.sync()
    if theirs == "d/y":  # The base has moved, so this is no conflict with the merged line.
        one.shell("echo 3 > e/x")
    one.shell("bvfs merge e")
    assert (one.path / "d/x").read_bytes() == (one.path / "e/x").read_bytes()
    assert (one.path / "d/y").read_bytes() == b"2\n"


def test_a_pull_never_moves_the_base_of_an_open_file(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    one.shell("for name in edited deleted idle; do printf 0123456789 > $name; done")
    one.sync()
    two.sync()
    with (
        open(two.path / "edited", "r+b", 0) as edited,
        open(two.path / "deleted", "r+b", 0) as deleted,
        open(two.path / "idle", "r+b", 0),
    ):
        one.shell("printf abcdefghijkl | tee edited idle; rm deleted")
        one.sync()
        two.sync()
        assert tree(two) == dict.fromkeys(["edited", "idle"], b"abcdefghijkl")
        assert edited.read(4) == b"0123"
        edited.write(b"XX")
        deleted.write(b"YY")
    two.sync()
    one.sync()
    (copy,) = one.path.glob("edited (conflict two *)")
    theirs = dict.fromkeys(["edited", "idle"], b"abcdefghijkl")
    assert tree(one) == tree(two) == {**theirs, copy.name: b"0123XX6789", "deleted": b"YY23456789"}


@pytest.mark.parametrize("rival", ["open", "saved"])
def test_every_name_shows_another_devices_save_when_the_inode_goes_to_a_rival(
    network, mount_replica, rival
):
    """The folders do not change, and no listing refreshes what the kernel knows of the names."""
    one, two = mount_replica("one"), mount_replica("two", url=network.url)
    names = [two.path / name for name in ("a/file", "a/link", "b/link")]
    two.shell("mkdir a b; printf old > a/file; ln a/file a/link; ln a/file b/link")
    two.sync()
    one.sync()
    assert [name.read_bytes() for name in names] == [b"old"] * 3
    with open(names[0], "r+b", 0) as held:
        network.go_offline()
        if rival == "saved":
            held.write(b"own")
            held.close()
        (one.path / "a/file").write_bytes(b"newer")
        one.sync()
        network.heal()
        two.sync()
        assert [name.read_bytes() for name in names] == [b"newer"] * 3
    two.shell("printf ! >> b/link")
    two.sync()
    one.sync()
    assert (one.path / "a/file").read_bytes() == b"newer!"
    copies = [each.read_bytes() for each in one.path.glob("*/*conflict*")]
    assert copies == ([b"own"] if rival == "saved" else [])


def test_work_over_the_quota_is_parked_and_writers_are_told(mount_replica, tenant):
    one, two = mount_replica("one"), mount_replica("two")
    tenants.set_quota(tenant.server.pool, tenant.id, MIB)
    (one.path / "big.tmp").write_bytes(big := noise("big", 2 * MIB))
    one.shell("mv big.tmp big; mkdir unrelated")
    assert "quota" in one.bvfs("sync", one.path, check=False).stderr
    with pytest.raises(OSError) as refusal:
        (one.path / "more").write_bytes(b"more")
    assert refusal.value.errno == errno.EDQUOT
    one.shell("rm more")
    two.shell("mkdir theirs")
    eventually((one.path / "theirs").exists, "a rebase")
    assert one.json("status", one.path, "--list")["paths"] == [{"path": "/big", "state": "refused"}]
    assert sorted(os.listdir(two.path)) == ["theirs", "unrelated"]
    assert (one.path / "big").read_bytes() == big

    tenants.set_quota(tenant.server.pool, tenant.id, 3 * MIB)
    one.sync()
    eventually(lambda: holds(two.path / "big", big), "the parked file")
    (one.path / "too big").write_bytes(noise("too big", 2 * MIB))
    assert one.bvfs("sync", one.path, check=False).returncode == 1
    (one.path / "too big").unlink()
    one.sync()
    (one.path / "more").write_bytes(b"more")


def test_remote_durability_has_the_server_answer_each_fsync(network, mount_replica):
    one = mount_replica("one", "--durability", "remote", url=network.url)
    two = mount_replica("two")
    with open(one.path / "f", "wb", 0) as file:
        file.write(b"kept")
        os.fsync(file.fileno())
        network.go_offline()
        two.sync()
        assert tree(two) == {"f": b"kept"}
        file.write(b" too")
        with pytest.raises(OSError):
            os.fsync(file.fileno())
    network.heal()
    one.sync()


def test_a_subtree_is_a_mount_of_its_own(mount_replica):
    whole = mount_replica("whole")
    whole.shell("mkdir -p team/docs; echo in > team/docs/f; echo out > outside")
    whole.sync()
    part = mount_replica("part", "--path", "team/docs")
    assert tree(part) == {"f": b"in\n"}
    whole.shell("mv team crew; mv outside crew/docs/arrived")
    whole.sync()
    part.shell("echo edited > f")
    part.sync()
    part.remount()
    assert part.versions("f") == [b"in\n", b"edited\n"]
    assert part.json("diff", part.path, "--from", "@2") != []
    whole.sync()
    assert tree(part) == {"f": b"edited\n", "arrived": b"out\n"}
    assert (whole.path / "crew/docs/f").read_bytes() == b"edited\n"


def test_a_subtree_that_is_deleted_gives_way_to_the_next_of_its_path(mount_replica):
    whole = mount_replica("whole")
    whole.shell("mkdir -p a/b; echo 1 > a/b/first; bvfs sync")
    part = mount_replica("part", "--path", "a/b")
    assert tree(part) == {"first": b"1\n"}
    assert not (part.path / "second").exists()
    whole.shell("mkdir c; echo 2 > c/second; bvfs sync; rm -r a/b; mv c a/b; bvfs sync")
    part.sync()
    assert (part.path / "second").read_bytes() == b"2\n"
    assert not (part.path / "first").exists()
    whole.shell("rm -r a; bvfs sync")
    part.sync()
    assert "deleted" in part.json("status", part.path)["last_error"]
    whole.shell("mkdir -p a/b; bvfs sync")
    part.sync()
    part.shell("echo 3 > third; bvfs sync")
    part.remount()
    whole.sync()
    assert tree(part) == {"third": b"3\n"}
    assert (whole.path / "a/b/third").read_bytes() == b"3\n"


def test_the_past_works_from_a_replica(mount_replica, tenant):
    one, two = mount_replica("one"), mount_replica("two", token=tenant.add_user(Role.MEMBER))
    one.shell("mkdir d; echo 1 > d/f; bvfs snapshot create s; echo 2 > d/f; bvfs fork d e")
    one.sync()
    two.sync()
    two.shell("echo 3 > e/f; echo 4 > e/f; bvfs merge e")
    two.sync()
    one.sync()
    assert one.versions("d/f") == [b"1\n", b"2\n", b"4\n"]
    assert (two.path / ".bvfs/snapshots/s/d/f").read_bytes() == b"1\n"
    failing = ("exec", "--rollback-on-failure", "sh", "-c", "echo 5 > d/f; false")
    assert two.bvfs(*failing, cwd=two.path, check=False).returncode == 1
    assert (two.path / "d/f").read_bytes() == b"4\n"
    two.bvfs("restore", two.path / "d/f", "--at", "s")
    assert "admin" in two.bvfs("prune", two.path, "--keep", 1, check=False).stderr
    one.sync()
    assert one.json("stats", one.path)["chunks"] == 5
    one.bvfs("prune", one.path, "--keep", 1)
    two.sync()
    assert two.versions("d/f") == one.versions("d/f")
    assert b"5\n" not in two.versions("d/f")
    assert one.json("stats", one.path)["chunks"] < 5


def test_commands_fetch_what_a_replica_does_not_hold(network, mount_replica, folder):
    one = mount_replica("one")
    one.shell("for name in past grep pinned unmounted; do echo $name word > $name; bvfs sync; done")
    two = mount_replica("two", url=network.url)
    with Mount(folder / "then", two.vault, env=two.env) as then:
        assert (then.mount("--at", "now").path / "past").read_text() == "past word\n"
    two.bvfs("pin", two.path / "pinned")
    network.go_offline()
    assert (two.path / "pinned").read_text() == "pinned word\n"
    with pytest.raises(OSError):
        (two.path / "unmounted").read_text()
    network.heal()
    two.umount()
    assert two.bvfs("cat", "unmounted", "--vault", two.vault).stdout == "unmounted word\n"
    two.bvfs("put", "-", "sent", "--vault", two.vault, input="sent word")
    eventually((one.path / "sent").exists, "what was put")
    assert one.bvfs("grep", "sent", one.path).stdout.endswith("sent word\n")


def test_migrate_moves_a_vault_to_a_server_and_back_with_its_past(
    mount_replica, api, tenant, folder
):
    early, big = mount_replica("early"), noise("big", 40 * MIB)
    with Mount(folder / "own", folder / "own.vault", env={"BVFS_TOKEN": tenant.token}) as own:
        own.mount().shell("echo 1 > f; bvfs snapshot create s; echo 2 > f")
        (own.path / "big").write_bytes(big)
        log = own.json("log", own.path / "f")
        own.umount()
        for _ in range(2):
            own.bvfs("migrate", "--vault", own.vault, "--to", api.url)
        early.sync()
        assert early.json("log", early.path / "f") == log
        assert (early.path / ".bvfs/snapshots/s/f").read_bytes() == b"1\n"
        early.shell("echo 3 > f")
        early.sync()
        assert tree(own.mount()) == {"f": b"3\n", "big": big}
        own.umount()

        elsewhere = (folder / "store").as_uri()
        own.bvfs("migrate", "--vault", own.vault, "--to", elsewhere)
        own.env = None
        assert own.mount().versions("f") == [b"1\n", b"2\n", b"3\n"]
        own.shell("echo 4 > f")
        own.umount()
        again = ("migrate", "--vault", own.vault, "--to", api.url)
        assert "new space" in early.bvfs(*again, check=False).stderr
    bvfs("recover", "--store", elsewhere, "--vault", folder / "recovered")
    assert bvfs("cat", "big", "--vault", folder / "recovered", text=False).stdout == big


def test_login_keeps_a_token_and_mistakes_are_explained(api, tenant, other_tenant, unmounted):
    def refusal(*args, **options):
        failed = bvfs(*args, check=False, **options)
        assert failed.returncode and "Traceback" not in failed.stderr
        return failed.stderr

    mount = ("mount", unmounted.path, "--vault", unmounted.vault)
    unmounted.env = env = {"XDG_CONFIG_HOME": unmounted.path.parent / "config"}
    assert "bvfs login" in refusal(*mount, "--server", api.url, env=env)
    assert "token is wrong" in refusal("login", api.url, input="wrong", env=env)
    assert "address" in refusal("login", "files.example.org", env=env)
    assert "--server" in refusal(*mount, "--device", "x", env=env)
    bvfs("login", api.url, input=tenant.token + "\n", env=env)
    assert "--path" in refusal(*mount, "--server", api.url, "--path", "/absent", env=env)
    assert "--device" in refusal(*mount, "--server", api.url, "--device", "a/b", env=env)
    assert not unmounted.vault.exists()
    unmounted.mount("--server", api.url).umount()
    assert "another tenant" in refusal(*mount, env={"BVFS_TOKEN": other_tenant.token})
