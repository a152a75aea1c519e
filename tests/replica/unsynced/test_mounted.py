"""Unsynced paths on real mounts, with the commands that look at the past."""

import fcntl
import shutil
import sqlite3
from contextlib import ExitStack, closing
from fcntl import LOCK_EX, LOCK_NB

from bvfs.model.limits import MIB
from tests.mount.faults.disks import free_bytes, small_disk, until_full
from tests.mounts import Mount, eventually, noise

BUILD = (
    "mkdir -p p/node_modules/lib && echo {0} > p/node_modules/lib/a && ln -s lib p/node_modules/b"
)


def sync(*mounts):
    for each in mounts:
        each.sync()


def test_each_device_has_its_own_with_its_past(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    built = one.path / "p/node_modules/lib/a"
    one.shell("mkdir p && echo source > p/main")
    sync(one, two)
    one.bvfs("snapshot", "create", "bare", one.path)
    one.bvfs("exec", "--name", "build", "--", "sh", "-c", BUILD.format("one"), cwd=one.path)
    two.shell(BUILD.format("two"))
    sync(one, two, one)
    assert (built.read_text(), (two.path / "p/node_modules/b/a").read_text()) == ("one\n", "two\n")
    assert (
        one.json("sync", one.path)["unsynced_files"],
        one.json("status", one.path)["conflicts"],
    ) == (2, 0)
    assert "2 files, only on this device" in one.bvfs("status", one.path).stdout
    assert "build" not in [each["name"] for each in two.json("timeline", two.path)]
    assert not (one.path / ".bvfs/snapshots/bare/p/node_modules").exists()

    (build,) = [e for e in one.json("timeline", one.path, "--all") if e["name"] == "build"]
    assert build["added"] == 2
    one.bvfs("undo", build["id"], cwd=one.path)
    assert not built.exists()
    one.sync()
    one.bvfs("restore", one.path / "p/node_modules")
    assert built.read_text() == "one\n"
    one.sync()

    shutil.rmtree(two.path / "p")
    sync(two, one)
    assert not (one.path / "p").exists()
    one.sync()
    one.bvfs("restore", one.path / "p")
    sync(one, two)
    assert built.read_text() == "one\n"
    assert [each.name for each in (two.path / "p").iterdir()] == ["main"]

    one.remount()
    one.bvfs("config", one.path, "unsynced", "")
    eventually(lambda: (two.path / "p/node_modules/lib/a").exists(), "the step back")


def test_the_index_of_an_open_database_stays(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    with closing(sqlite3.connect(one.path / "db", isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (x)")
        sync(one, two)
        assert (one.path / "db-shm").exists()
        assert sorted(each.name for each in two.path.iterdir()) == ["db", "db-wal"]
        database.execute("INSERT INTO t VALUES (1)")


def test_each_device_locks_its_own(mount_replica):
    mounts = mount_replica("one"), mount_replica("two")
    mounts[0].shell("mkdir x && touch x/synced && mv x .venv")
    sync(*mounts)
    with ExitStack() as stack:
        for each in mounts:
            each.shell("touch .venv/lock")
            each.sync()
            fcntl.flock(stack.enter_context(open(each.path / ".venv/lock")), LOCK_EX | LOCK_NB)


def test_the_server_is_not_asked_about_them(mount_replica):
    one = mount_replica("one")
    one.shell(BUILD.format("one"))
    for command in ["lock"], ["share", "add", "--link"]:
        refused = one.bvfs(*command, one.path / "p/node_modules/lib/a", check=False)
        assert refused.returncode == 1 and "/p/node_modules/lib/a is unsynced" in refused.stderr


def test_it_leaves_the_server_with_its_vault(mount_replica):
    one = mount_replica("one")
    one.shell(BUILD.format("one"))
    one.umount()
    one.bvfs("migrate", "--vault", one.vault, "--to", "embedded")
    one.mount()
    assert (one.path / "p/node_modules/lib/a").read_text() == "one\n"


def test_escapable_unsynced_files_that_fill_the_disk_can_be_purged(api, tenant, folder):
    with (
        small_disk(folder / "disk", 96) as disk,
        Mount(folder / "one", disk / "vault", env={"BVFS_TOKEN": tenant.token}) as one,
    ):
        one.mount("--server", api.url)
        (built := one.path / "node_modules").mkdir()
        (built / "wanted").write_text("wanted")
        (built / "large").mkdir()
        with until_full():
            for number in range(96):
                (built / f"large/{number}").write_bytes(noise(number, MIB))
        one.sync()
        before = free_bytes(disk)
        shutil.rmtree(built / "large")
        one.bvfs("trash", "purge", built, "--yes")
        one.sync()
        assert free_bytes(disk) > before + (number - 2) * MIB > before
        assert (built / "wanted").read_text() == "wanted"
