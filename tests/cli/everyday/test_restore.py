import os
import random
import shutil
from contextlib import suppress

import pytest

from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from tests.mounts import SCALE, SEED, require_programs, run


def picture(top):
    """Each path's content or link target; None for a folder."""
    found = {}
    for path in top.rglob("*"):
        read = (
            os.readlink if path.is_symlink() else None if path.is_dir() else type(path).read_bytes
        )
        found[str(path.relative_to(top))] = read and read(path)
    return found


def undo(printed):
    run("bash", "-c", printed.partition("To undo: ")[2])


def random_change(top, rng):
    everything = sorted(top.rglob("*"))
    folder = rng.choice([top, *(p for p in everything if p.is_dir() and not p.is_symlink())])
    new = folder / rng.choice("abcd")
    old = rng.choice(everything or [new])

    def append():
        with open(old, "ab") as file:
            file.write(rng.randbytes(3))

    def replace():
        (folder / "tmp").write_bytes(rng.randbytes(5))
        (folder / "tmp").rename(new)

    changes = [
        new.mkdir,
        lambda: new.write_bytes(rng.randbytes(rng.randrange(9))),
        append,
        replace,
        lambda: new.symlink_to("/nowhere/at/all"),
        lambda: os.link(old, new, follow_symlinks=False),
        lambda: old.rename(new),
        old.unlink,
        lambda: shutil.rmtree(old),
    ]
    with suppress(OSError):
        rng.choice(changes)()


def test_every_moment_can_be_opened_restored_and_left_again(mount):
    rng, top, moments = random.Random(SEED), mount.path, []
    for _ in range(int(150 * SCALE)):
        random_change(top, rng)
        with open_session(VaultFolder(mount.vault)) as session:
            moments.append((session.settle(), picture(top)))
    for seq, expected in moments:
        assert picture(top / f".bvfs/at/@{seq}") == expected, f"seed {SEED}, @{seq}"
    for seq, expected in rng.sample(moments, int(8 * SCALE)):
        before = picture(top)
        printed = mount.bvfs("restore", top, "--at", f"@{seq}").stdout
        assert picture(top) == expected, f"seed {SEED}, @{seq}"
        undo(printed)
        assert picture(top) == before, f"seed {SEED}, undoing @{seq}"


@pytest.mark.parametrize(
    ("mistake", "flags"),
    [
        ("rm -rf t", ()),
        ("rm -rf t", ("--at", "s")),
        (
            "cd t; mv d e; sed -i s/1/2/ a; chmod 600 link2; rm sym; mkdir sym; date >new",
            ("--at", "s"),
        ),
    ],
)
def test_after_a_rollback_rsync_finds_no_difference(mount, folder, mistake, flags):
    require_programs("rsync")
    build = """mkdir -p t/d/empty; cd t; echo 1 >a; echo b >d/b; ln d/b link2; ln -s a sym
        mkfifo pipe; chmod 750 d; touch -d 2001-01-01 d d/empty . a"""
    run("sh", "-ec", build, cwd=folder)
    run("cp", "-a", folder / "t", mount.path)
    mount.bvfs("snapshot", "create", "s", mount.path)
    mount.shell(mistake)
    stored = mount.store_bytes("packs")
    mount.bvfs("restore", mount.path / "t", *flags)
    assert run("rsync", "-naHci", "--delete", f"{folder}/t/", mount.path / "t").stdout == ""
    assert mount.store_bytes("packs") == stored


def test_a_folder_returns_as_it_was_just_before_its_removal(mount):
    mount.shell("mkdir d; echo 1 >d/old; echo 1 >d/f; echo 1 >d/z; rm d/old; echo 2 >>d/f; rm -r d")
    mount.bvfs("restore", mount.path / "d")
    assert picture(mount.path) == {"d": None, "d/f": b"1\n2\n", "d/z": b"1\n"}
    assert [item["path"] for item in mount.json("trash", "list", mount.path)] == ["d/old"]


def test_a_version_returns_as_a_new_one_or_as_a_copy(mount):
    mount.shell("echo 1 >f; echo 2 >f; chmod 700 f")
    mount.bvfs("restore", "f", "--version", 1, "--to", "copy", cwd=mount.path)
    mount.bvfs("restore", "f", "--version", 1, cwd=mount.path)
    assert mount.versions("f") == [b"1\n", b"2\n", b"1\n"]
    assert mount.shell("cat copy f; stat -c %a f") == "1\n1\n700\n"
    taken = mount.bvfs("restore", "f", "--version", 2, "--to", "copy", cwd=mount.path, check=False)
    assert (taken.returncode, "already exists" in taken.stderr) == (1, True)
    mount.shell("rm f")
    mount.umount()
    mount.bvfs("restore", "f", "--version", 2, "--vault", mount.vault)
    assert mount.bvfs("cat", "f", "--vault", mount.vault).stdout == "2\n"


def test_a_dry_run_tells_and_changes_nothing(mount):
    mount.shell("echo 1 >changed; echo 1 >gone; echo 1 >same; bvfs snapshot create s")
    mount.shell("echo 2 >changed; rm gone; echo 2 >new")
    before = picture(mount.path)
    told = mount.json("restore", mount.path, "--at", "s", "--dry-run")["changes"]
    changes = {each["path"]: each["change"] for each in told}
    assert changes == {"changed": "modified", "gone": "added", "new": "deleted"}
    assert picture(mount.path) == before


def test_a_file_open_for_writing_stops_a_restore_before_it_begins(mount):
    mount.shell("echo 1 >a; echo 1 >busy; echo 1 >z; bvfs snapshot create s; rm a z")
    with open(mount.path / "busy", "ab", buffering=0) as file:
        file.write(b"more")
        done = mount.bvfs("restore", mount.path, "--at", "s", check=False)
    assert (done.returncode, "/busy is open for writing" in done.stderr) == (1, True)
    assert picture(mount.path) == {"busy": b"1\nmore"}


def test_an_editors_open_swap_file_does_not_stop_a_restore(mount):
    mount.shell("echo 1 >f; bvfs snapshot create s; echo 2 >f")
    with open(mount.path / ".f.swp", "wb"):
        mount.bvfs("restore", mount.path, "--at", "s")
    assert picture(mount.path) == {"f": b"1\n", ".f.swp": b""}


@pytest.mark.parametrize("first_look", ["stat d", "ls -l"])
@pytest.mark.parametrize("removal", ["rm -r d", "rm d/f; mkdir new; mv -T new d; rmdir d"])
def test_a_folder_comes_back_alive_while_a_program_is_still_in_it(mount, removal, first_look):
    mount.shell("mkdir d; echo 1 >d/f; bvfs snapshot create before")
    for _ in range(2):
        inside = os.open(mount.path / "d", os.O_RDONLY)
        try:
            mount.shell(f"{removal}; bvfs restore --at before; {first_look}; echo 2 >d/g")
            assert picture(mount.path) == {"d": None, "d/f": b"1\n", "d/g": b"2\n"}
        finally:
            os.close(inside)
        mount.shell("rm d/g")


def test_a_shell_in_the_deleted_folder_is_told_how_to_leave_it(mount):
    script = 'mkdir d; cd d; echo 1 >f; rm -r "$PWD"; bvfs restore 2>&1; cd "$PWD"; cat f'
    assert mount.shell(script).endswith('run: cd "$PWD"\n1\n')


def test_the_trash_lists_empty_folders_and_rm_r_is_one_removal(mount):
    top = mount.path
    script = "mkdir -p hollow/in full/in; echo 1 > full/in/f; rm -r hollow full"
    run("sh", "-c", script, cwd=top)
    assert [item["path"] for item in mount.json("trash", "list", top)] == ["full/in/f", "hollow/"]
    mount.bvfs("restore", f"{top}/hollow/")
    (top / "hollow/in").rmdir()
    mount.bvfs("restore", top / "hollow")
    assert (top / "hollow/in").is_dir()
    assert [item["path"] for item in mount.json("trash", "list", top)] == ["full/in/f"]
