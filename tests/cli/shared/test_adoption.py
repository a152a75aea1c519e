"""`bvfs mount --adopt`: nothing is lost, whatever happens meanwhile."""

import json
import mmap
import os
import shutil
from contextlib import nullcontext

import pytest

from benchmark.proxy import Proxy
from bvfs.commands import adopt, local_files, mirror
from bvfs.commands.put import Put
from bvfs.control.session import Session
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.progress import SILENT
from tests.mount.faults.disks import small_disk
from tests.mount.programs.trees import assert_same, record
from tests.mounts import GIB, MIB, Mount, bvfs_here, noise, run

PROJECT = r"""
    mkdir -p src/deep empty; echo one > src/a; echo two > src/deep/b; ln src/a linked
    ln -s /nowhere link; mkfifo fifo; touch nothing "$(printf 'odd\n\377')"
    echo start > sparse; truncate -s 4G sparse; echo end >> sparse
    chmod 750 .; chmod 500 src/deep; chmod 4755 src/a; touch -d 2001-02-03 src/deep src/a
"""


def shell(top, script):
    run("sh", "-ec", script, cwd=top)


def make_project(top):
    top.mkdir()
    shell(top, PROJECT)
    for path in top, top / "src/a":
        os.setxattr(path, "user.note", b"kept")
    return top


def facts(top):
    """All that a copy keeps."""
    found = record(top)
    for each in found.values():
        for name in "atime", "ctime", "inode":
            del each[name]
    return found


def aside(top):
    return top.with_name(top.name + ".before-bvfs")


def adopt_here(vault, top):
    adopt.adopt(VaultFolder(vault), bytes(top), lambda _doing: nullcontext(SILENT), print)


def assert_has(vault, original):
    copy = vault.with_name("copy")
    bvfs_here("get", "/", copy, "--vault", vault)
    assert_same(facts(original), facts(copy), "in the vault")


def test_the_mount_shows_all_that_the_folder_had_and_the_original_stays(unmounted):
    before = facts(top := make_project(unmounted.path))
    words = "mount", "..", "--vault", unmounted.vault, "--adopt", "--json"
    done = unmounted.bvfs(*words, cwd=top / "src")
    assert json.loads(done.stdout)["original"] == str(aside(top))
    assert f"original is in {aside(top)}" in done.stderr and f"cd {top}/src" in done.stderr
    assert_same(before, facts(aside(top)), "in the original")
    assert_same(before, facts(top), "in the mount")
    assert (top / "linked").samefile(top / "src/a")
    assert (top / "sparse").stat().st_blocks * 512 < MIB < GIB < (top / "sparse").stat().st_size
    unmounted.bvfs("umount", top)

    (top / "late").write_text("written while it was not mounted")
    unmounted.mount("--adopt")
    assert {"late", "src"} <= set(os.listdir(top))
    assert os.listdir(f"{aside(top)}-2") == ["late"]


def test_it_works_on_an_encrypted_vault_in_a_bucket(bucket, folder):
    env = {"BVFS_PASSPHRASE": "open sesame"}
    with Mount(make_project(folder / "project"), folder / "vault", env=env) as mount:
        mount.bvfs("init", mount.vault, "--encrypt", "--store", bucket.url)
        mount.mount("--adopt")
        assert_same(facts(aside(mount.path)), facts(mount.path), "in the mount")
        assert mount.json("status", mount.path)["pending_bytes"] == 0


def test_it_joins_a_folder_of_a_server_and_overwrites_nothing(mount_replica, api, folder):
    other = mount_replica("other")
    other.shell("mkdir -p p/src; echo theirs > p/src/a; echo two > p/same; echo > p/own; bvfs sync")
    top = make_project(folder / "mine")
    shell(top, "echo two > same")
    flags = "--vault", folder / "mine.vault", "--server", api.url, "--path", "p", "--adopt"
    assert "other content at src/a." in other.bvfs("mount", top, *flags, check=False).stderr
    shell(top, "mv src/a src/mine")
    mount_replica("mine", "--path", "p", "--adopt").sync()
    other.sync()
    assert other.shell("cd p; cat src/a src/mine linked same own") == "theirs\none\none\ntwo\n\n"


def test_a_replica_adopts_offline_and_sends_the_files_later(mount_replica, api, folder):
    with Proxy(int(api.url.rpartition(":")[2])) as network:
        (mine := mount_replica("mine", url=network.url)).umount()
        network.go_offline()
        shell(mine.path, "mkdir d; echo offline > d/f; ln d/f g")
        assert mine.mount("--adopt").shell("cat d/f") == "offline\n"
        network.heal()
        mine.sync()
        mine.umount()
        mine.check()
        mine.vault.rename(folder / "checked")  # Its way to the server is about to end.
    assert mount_replica("other").shell("cat g; stat -c %h g") == "offline\n2\n"


CHANGES = """
    echo ONE > src/a; touch -d 2001-02-03 src/a; rm linked link; ln nothing twin
    rmdir empty; echo file > empty; mkdir link; chmod 700 src/deep; mv src/deep moved
"""


@pytest.mark.parametrize("step", [(Put, "items"), (os, "rename")], ids=["copy", "move"])
def test_what_changes_meanwhile_is_taken_in(plain, folder, monkeypatch, step):
    top, real = make_project(folder / "project"), getattr(*step)
    monkeypatch.setattr(local_files, "_FINE_STEP", 0)  # So that it trusts what it has verified.

    def changing(*args, **options):
        result = real(*args, **options)
        if (now := top if top.exists() else aside(top) if step[0] is os else None) and (
            (now / "fifo").exists() and (step[0] is Put or now != top)
        ):
            shell(now, CHANGES + "rm fifo")
        return result

    monkeypatch.setattr(*step, changing)
    adopt_here(plain.vault, top)
    assert (aside(top) / "moved/b").exists()
    assert_has(plain.vault, aside(top))


def test_a_copy_with_wrong_bytes_never_passes(plain, folder, monkeypatch):
    top, real = make_project(folder / "project"), Session.store
    monkeypatch.setattr(Session, "store", lambda s, all: real(s, ((n, d.upper()) for n, d in all)))
    many = Session.store_many
    monkeypatch.setattr(Session, "store_many", lambda s, all: many(s, [d.upper() for d in all]))
    with pytest.raises(BvfsError, match=r"src/a.*untouched"):
        adopt_here(plain.vault, top)
    assert top.exists() and not aside(top).exists()


class Cut(BaseException):
    pass


@pytest.mark.parametrize("steps", range(1, 7))
def test_cut_short_after_any_step_it_can_be_run_again(plain, folder, monkeypatch, steps):
    top, left = make_project(folder / "project"), [steps]

    def cutting(real):
        def step(*args):
            result = real(*args)
            left[0] -= 1
            if not left[0]:
                raise Cut
            return result

        return step

    with monkeypatch.context() as patch, pytest.raises(Cut):
        for owner, name in (adopt, "_save"), (adopt, "sync_folder"), (Put, "items"):
            patch.setattr(owner, name, cutting(getattr(owner, name)))
        patch.setattr(mirror.FolderMirror, "run", cutting(mirror.FolderMirror.run))
        adopt_here(plain.vault, top)
    shell(top if top.exists() else aside(top), CHANGES)
    adopt_here(plain.vault, top)
    assert not top.exists()
    assert_has(plain.vault, aside(top))


def test_a_new_folder_at_the_same_path_takes_nothing_from_the_vault(plain, folder):
    adopt_here(plain.vault, top := make_project(folder / "project"))
    top.mkdir()
    (top / "new").touch()
    adopt_here(plain.vault, top)
    assert {"new", "src/deep/b"} <= set(plain.paths())


def test_on_a_full_disk_the_folder_stays_and_a_later_try_goes_on(folder):
    (top := folder / "project").mkdir()
    for number in range(4):
        (top / str(number)).write_bytes(noise(number, 6 * MIB))
    before = facts(top)
    with small_disk(folder / "disk", 20) as disk, Mount(top, disk / "vault") as mount:
        done = mount.bvfs("mount", top, "--vault", mount.vault, "--adopt", check=False)
        assert done.returncode == 1 and "full" in done.stderr and "untouched" in done.stderr
        assert_same(before, facts(top), "after the failure")
        run("mount", "-o", "remount,size=100m", disk)
        assert_same(before, facts(mount.mount("--adopt").path), "in the mount")


def test_what_cannot_be_taken_in_is_named_and_nothing_moves(plain, folder):
    top = make_project(folder / "project")
    with open(top / "src/a", "r+b") as file:
        with pytest.raises(BvfsError, match="src/a open for writing"):
            adopt_here(plain.vault, top)
        mapped = mmap.mmap(file.fileno(), 0)
    with mapped, pytest.raises(BvfsError, match="src/a open for writing"):
        adopt_here(plain.vault, top)
    (top / "src/.bvfs").mkdir()
    with pytest.raises(BvfsError, match=r"src/\.bvfs: The name"):
        adopt_here(plain.vault, top)
    shutil.rmtree(top / "src/.bvfs")

    def refusal(*flags):
        words = "mount", top, "--vault", folder / "new", "--adopt", *flags
        return bvfs_here(*words, check=False).stderr

    assert "holds the vault's store" in refusal("--store", (top / "store").as_uri())
    assert "does not go with" in refusal("--read-only")
    with small_disk(top / "disk", 1):
        assert "is a mount point" in refusal()
    assert plain.paths() == [] and not aside(top).exists() and not (folder / "new").exists()


def test_undo_without_an_id_stops_at_the_adoption(unmounted):
    top = unmounted.path
    top.mkdir()
    (top / "f").write_text("first")
    unmounted.bvfs("mount", top, "--vault", unmounted.vault, "--adopt")
    (top / "f").write_text("second")
    unmounted.bvfs("undo", cwd=top)
    refusal = unmounted.bvfs("undo", cwd=top, check=False).stderr
    assert "since it was adopted" in refusal and (top / "f").read_text() == "first"
    unmounted.shell(refusal.split("`")[1])
    assert os.listdir(top) == []
