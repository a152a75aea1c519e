import json
import os
import pty
import subprocess
import sys

import pytest

from bvfs.commands import indexer, timeline
from bvfs.control.session import open_session
from bvfs.folder.layout import VaultFolder
from bvfs.folder.tally_cache import TallyCache
from bvfs.model.activities import begin
from bvfs.search import index
from tests.mounts import bvfs_here, environment, require_programs
from tests.vaults import driving

COUNTS = "added", "modified", "deleted", "renamed"


def counts(entries):
    return [(each["program"], *map(each.get, COUNTS)) for each in entries]


def test_commands_their_patches_and_the_folder_before_them(mount):
    mount.shell(
        """mkdir p; cd p; seq 3 | tee a b c >/dev/null; sed -i s/2/two/ a b
        mv c d; rm b"""
    )
    top = mount.path / "p"
    entries = mount.json("timeline", top, "-n", 3)
    assert counts(entries) == [("rm", 0, 0, 1, 0), ("mv", 0, 0, 0, 1), ("sed", 0, 2, 0, 0)]
    sed = entries[2]
    assert mount.json("show", sed["id"][:6], top) == [
        {"path": name, "change": "modified"} for name in "ab"
    ]
    assert "-2\n+two\n" in mount.bvfs("show", sed["id"], top / "b").stdout
    before = top / ".bvfs/before" / sed["id"][:8]
    assert sorted(os.listdir(before)) == ["a", "b", "c"]
    assert (before / "b").read_text() == "1\n2\n3\n"
    assert not any((top / ".bvfs/before" / name).exists() for name in ("ffff", "x"))
    latest = mount.json("log", top / "a")[0]
    assert (latest["program"], latest["activity"]) == ("sed", sed["id"])
    assert "  rm  " in mount.bvfs("log", top, "-n", 1).stdout
    assert mount.json("timeline", top, "--until", sed["end"])[0] == sed
    assert mount.json("timeline", top, "--since", sed["start"]) == entries


def test_git_is_listed_unless_it_only_refreshed_its_index(mount):
    require_programs("git")
    git = "git -c user.name=a -c user.email=a@example.org"
    mount.shell(f"git init -q; echo 1 >f; echo 2 >g; git add .; {git} commit -qm one")
    for command in "branch other", "rm -q --cached g", "status":
        # One script's runs of git would be one loop, and so one activity.
        mount.shell(f"touch -d '{len(command)} days ago' f; git {command}; true")
    listed = [each["paths"] for each in mount.json("timeline", mount.path, "-n", 2)]
    assert listed == [[".git/index"], [".git/refs/heads/other"]]
    everything = mount.json("timeline", mount.path, "--all", "-n", 2)
    assert [each["paths"] for each in everything] == [[".git/index"]] * 2


def test_a_pruned_or_unknown_activity_is_explained(plain, folder):
    for text in "a", "bb", "ccc":
        (folder / "f").write_text(text)
        bvfs_here("put", folder / "f", "/", "--vault", plain.vault)
    vault = "--vault", plain.vault
    bvfs_here("prune", "--keep", 1, *vault)
    second = json.loads(bvfs_here("timeline", *vault, "--json").stdout)[1]["id"]
    done = bvfs_here("show", second, *vault, check=False)
    assert (done.returncode, done.stdout) == (1, "") and "a version of f was pruned" in done.stderr
    assert bvfs_here("show", second, *vault, "--summary").stdout == "modified  f\n"
    assert "no activity ffff" in bvfs_here("show", "ffff", *vault, check=False).stderr
    assert "never existed" in bvfs_here("timeline", "/g", *vault, check=False).stderr


async def test_a_terminal_gets_a_screenful_and_none_of_the_users_codes(tmp_path):
    async with driving(tmp_path / "vault") as vault:
        for number in range(22):
            vault.by = begin("a\x1b[1m", "p\x1b]0;", "n\n")
            await vault.write(b"/\x1b[2J\xff%d" % number, b"%d" % number)
        for name in b"/a" + b"x" * 20, b"/b" + b"x" * 20:
            await vault.write(name, name)
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "bvfs", "timeline", "--vault", tmp_path / "vault"]
    with open(ours, "rb", buffering=0) as terminal, open(theirs, "wb") as out:
        subprocess.run(
            command, stdout=out, env=environment({"COLUMNS": 80}), timeout=60, check=True
        )
        text = b""
        while text.count(b"\n") < 20:
            text += terminal.read(10_000)
    assert b"\x1b" not in text and text.count(b"\n") == 20
    assert rb"a\x1b[1m  p\x1b]0; (n\n)  3 files  \x1b[2J\xff21, ..." in text


@pytest.fixture
async def large(tmp_path, monkeypatch):
    """An activity that is too large to count at a glance, and whose last names are temporary."""
    monkeypatch.setattr(timeline, "_BUDGET", 100)
    monkeypatch.setattr(TallyCache, "has_room", lambda _: True)
    async with driving(tmp_path / "vault") as vault:
        vault.by = begin("ann", "tar")
        for top in b"/d", b"/node_modules":
            await vault.mkdir(top)
        await vault.write(b"/node_modules/x", b"x")
        for number in range(80):
            await vault.write(b"/d/a-temporary", b"%d" % number)
            await vault.move(b"/d/a-temporary", b"/d/file-%d" % number)
    return VaultFolder(tmp_path / "vault")


def listed(folder, *words):
    return bvfs_here("timeline", "--vault", folder.path, "-n", 1, *words).stdout


async def test_a_large_activity_is_counted_once_for_every_path(large, monkeypatch):
    glance = listed(large)
    assert "244+ changes  d/file-7" in glance and "temporary" not in glance
    with open_session(large) as session:
        timeline.count_ahead(session)
    monkeypatch.setattr("bvfs.namespace.history.timeline.Effect", None)
    assert "80 files  d/file-0, d/file-1, d/file-10, ..." in listed(large)
    assert "81 files" in listed(large, "--all")
    assert "1 file  file-5\n" in listed(large, "/d/file-5")
    assert "1 file  x\n" in listed(large, "/node_modules")


async def test_a_large_activity_elsewhere_is_not_counted_for_a_path(large, monkeypatch):
    monkeypatch.setattr("bvfs.namespace.history.timeline._ROWS_A_LOOK", 0)
    async with driving(large.path) as vault:
        vault.by = begin("ann", "cp")
        for number in range(110):
            await vault.write(b"/other-%d" % number, b"%d" % number)
    counted, count = [], timeline.Counting._tallies
    monkeypatch.setattr(timeline.Counting, "_tallies", lambda *a: counted.append(a) or count(*a))
    assert counts(json.loads(listed(large, "/d", "--json"))) == [("tar", 80, 0, 0, 0)]
    assert len(counted) == 1


async def test_kept_counts_are_only_a_cache(large):
    first = listed(large, "--json")
    assert counts(json.loads(first)) == [("tar", 80, 0, 0, 0)]
    large.tallies.write_bytes(b"garbage" * 1000)
    assert listed(large, "--json") == first
    large.change_setting("scratch", ["file-1*"])
    assert counts(json.loads(listed(large, "--json"))) == [("tar", 70, 0, 0, 0)]


async def test_a_restore_names_whose_later_work_it_takes(tmp_path):
    async with driving(tmp_path / "vault") as vault:
        for name in b"/edited", b"/moved":
            await vault.write(name, name)
        seq = await vault.settle()
        await vault.move(b"/moved", b"/elsewhere")
        for author, program, name in ("bob", "vim", b"/new"), ("bob", "vim", b"/edited"):
            vault.by = begin(author, program)
            await vault.write(name, b"later")
        vault.by = begin("cy\x1b", "")
        await vault.write(b"/other", b"later")
    words = "restore", "/", "--at", f"@{seq}", "--dry-run", "--vault", tmp_path / "vault"
    done = bvfs_here(*words, "--json")
    assert "  2 files by bob, with vim\n  1 file by cy\\x1b\n" in done.stderr
    assert json.loads(done.stdout)["later_work"] == [
        {"author": "bob", "program": "vim", "files": 2},
        {"author": "cy\x1b", "program": "", "files": 1},
    ]


def test_the_indexer_goes_on_after_an_activity_is_gone(mount):
    mount.shell("echo needle > kept; echo 1 > gone; rm gone")
    mount.bvfs("trash", "purge", mount.path)
    indexer.update(folder := VaultFolder(mount.vault))
    assert index.standing(folder.index).finished
