"""A vault on MinIO, and the loss of its machine."""

import errno
import json
import os
import shutil

import pytest

from bvfs.content.coding import Coding
from bvfs.folder.layout import VaultFolder
from bvfs.stores.urls import open_store
from bvfs.upkeep.backup.archive import Archive
from tests.backups import objects, verified_rows
from tests.mount.programs.trees import assert_same, record
from tests.mounts import MIB, Mount, bvfs, bvfs_here, noise


@pytest.fixture
def mount(bucket, proxy, unmounted):
    yield unmounted.mount("--store", bucket.url)
    proxy.heal()


def recover(url, vault, *flags):
    return json.loads(
        bvfs_here("recover", "--store", url, "--vault", vault, "--json", *flags).stdout
    )


def failure(*args):
    done = bvfs(*args, check=False)
    assert done.returncode == 1 and "Traceback" not in done.stderr, done
    return done.stderr


def test_rebuildable(mount, bucket, proxy, root):
    top = mount.path
    (top / "docs").mkdir()
    (top / "docs/notes").write_text("first")
    (top / "big").write_bytes(noise(1, 30 * MIB))
    (top / "gone").write_text("deleted later")
    mount.bvfs("snapshot", "create", "early", top)
    mount.sync()
    (top / "docs/notes").write_text("second")
    (top / "gone").unlink()
    os.link(top / "big", top / "docs/twin")
    os.symlink(b"\xff", top / "link")
    os.chown(top / "big", 1234, 5678)
    os.utime(top / "big", ns=(-1, 2**62))
    os.setxattr(top / "docs", "user.colour", b"\0red")
    mount.bvfs("fork", top / "docs", top / "draft")
    mount.sync()
    tree, rows = record(top), verified_rows(mount.vault)
    mount.abandon()
    shutil.rmtree(mount.vault)

    proxy.reset_counts()
    found = mount.json("recover", "--store", bucket.url, "--vault", mount.vault, "--take-over")
    assert found["damage"] == []
    assert proxy.bytes_down < MIB
    assert verified_rows(mount.vault) == rows
    mount.mount()
    assert_same(tree, record(top), "after the recovery")
    assert mount.versions("docs/notes") == [b"first", b"second"]
    assert (top / ".bvfs/snapshots/early/gone").read_text() == "deleted later"
    (top / "new").write_text("it goes on")


def test_a_mount_killed_before_its_sync_leaves_an_earlier_moment(mount, bucket, proxy, folder):
    (mount.path / "early").write_text("early")
    seq = mount.json("sync", mount.path)["seq"]
    proxy.stall(only="PUT")
    (mount.path / "late").write_text("late")
    failure("sync", mount.path, "--timeout", "0.5")
    assert mount.json("status", mount.path)["pending_changes"] == 2
    mount.abandon()
    proxy.heal()
    assert recover(bucket.url, folder / "copy")["seq"] == seq
    mount.mount().sync()
    recover(bucket.url, folder / "copy")
    assert bvfs_here("cat", "/late", "--vault", folder / "copy").stdout == "late"


def test_a_copy_is_safe_beside_the_original_until_it_takes_over(mount, bucket, folder):
    (mount.path / "file").write_text("text")
    mount.sync()
    before = objects(bucket.url)
    assert "bvfs recover" in failure("mount", folder / "m", "--store", bucket.url)
    with Mount(folder / "look", folder / "copy") as copy:
        assert recover(bucket.url, copy.vault)["read_only"]
        assert (copy.mount().path / "file").read_text() == "text"
        with pytest.raises(OSError) as refusal:
            (copy.path / "file").write_text("no")
        assert refusal.value.errno == errno.EROFS
    assert objects(bucket.url) == before

    recover(bucket.url, copy.vault, "--take-over")
    before = objects(bucket.url)
    (mount.path / "unsent").write_text("unsent")
    assert "took over" in failure("sync", mount.path)
    assert "took over" in failure("umount", mount.path)
    mount.abandon()
    assert "took over" in mount.bvfs("mount", mount.path, "--vault", mount.vault).stderr
    assert "took over" in failure("gc", mount.path, "--grace", "0s")
    state = mount.json("status", mount.path)
    assert state["read_only"] and "took over" in state["last_error"]
    assert "`bvfs recover`" in state["last_error"]
    assert "`bvfs recover`" in failure("rm", mount.path / "file")
    assert (mount.path / "unsent").read_text() == "unsent"
    mount.abandon()
    assert objects(bucket.url) == before


def test_migrate_moves_a_vault_to_a_bucket_and_back(unmounted, bucket, folder):
    mount, data = unmounted.mount(), noise(1, 20 * MIB)
    (mount.path / "file").write_bytes(data)
    assert "Unmount" in failure("migrate", "--vault", mount.vault, "--to", bucket.url)
    mount.umount()
    rows = verified_rows(mount.vault)
    for url in bucket.url, "embedded":
        moved = json.loads(
            bvfs_here("migrate", "--vault", mount.vault, "--to", url, "--json").stdout
        )
        recover(moved["store"], folder / "copy")
        assert verified_rows(mount.vault) == verified_rows(folder / "copy") == rows
        if url != "embedded":
            shutil.rmtree(mount.vault / "store")
    assert (mount.mount().path / "file").read_bytes() == data


def test_check_finds_a_damaged_backup_and_a_checkpoint_mends_it(folder):
    vault = ("--vault", folder / "v")
    bvfs_here("init", folder / "v")
    for path in folder / "v/store/settings", *(folder / "v/store").glob("rows/*/*"):
        path.write_bytes(b"junk")
    found = json.loads(bvfs_here("check", "--data", "--json", *vault, check=False).stdout)[
        "problems"
    ]
    assert ["sync --checkpoint" in problem["cause"] for problem in found] == [True, True]
    bvfs_here("sync", "--checkpoint", *vault)
    bvfs_here("check", "--data", *vault)
    assert json.loads(bvfs_here("rebuild", "--json", *vault).stdout)["corrected"] == 0


def test_what_was_pruned_and_collected_stays_so_after_a_recovery(mount, bucket, folder):
    for n in range(3):
        (mount.path / "file").write_bytes(noise(n, MIB))
        mount.sync()
    mount.bvfs("prune", mount.path, "--keep", "1")
    mount.bvfs("gc", mount.path, "--grace", "0s")
    assert sum(objects(bucket.url).values()) < 1.5 * MIB
    recover(bucket.url, folder / "copy")
    assert verified_rows(folder / "copy")["version"] == verified_rows(mount.vault)["version"]


def test_what_config_sets_comes_back_and_is_hidden_in_an_encrypted_store(folder, monkeypatch):
    monkeypatch.setenv("BVFS_PASSPHRASE", "open sesame")
    url, vault, copy = (folder / "store").as_uri(), folder / "v", folder / "copy"
    bvfs_here("init", vault, "--store", url, "--encrypt")
    bvfs_here("config", "--vault", vault, "scratch", "secret-plans/")
    recover(url, copy)
    bvfs_here("config", "--vault", vault, "retention", "90d")
    recover(url, copy, "--take-over")
    recover(url, folder / "later")
    for path in copy, folder / "later":
        found = VaultFolder(path).settings()
        assert (found.scratch, found.retention) == (["secret-plans/"], "90d")
    assert "secret" not in str(Archive(open_store(url), Coding()).settings())
