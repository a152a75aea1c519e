import json
import os

import pytest

from tests.mounts import bvfs_here


def test_a_fork_is_edited_through_the_mount_and_merged_back(mount):
    origin, fork = mount.path / "project", mount.path / "try"
    origin.mkdir()
    (origin / "text").write_bytes(b"1\r\n2\r\n3\xff")
    (origin / "old").write_text("old")
    with open(origin / "log", "w") as log:
        print("still open", file=log, flush=True)
        assert mount.json("fork", origin, fork)["origin"] == str(origin)
    assert sorted(os.listdir(mount.path)) == ["project", "try"]
    assert (fork / "log").read_text() == "still open\n"
    (origin / "text").write_bytes(b"one\r\n2\r\n3\xff")
    (fork / "text").write_bytes(b"1\r\n2\r\nthree\xff")
    (fork / "old").rename(fork / "new")
    (fork / "log").chmod(0o600)
    assert [each["path"] for each in mount.json("diff", fork)] == ["log", "new", "text"]
    planned = mount.json("merge", fork, "--dry-run")
    assert (origin / "old").exists()
    assert mount.json("merge", fork) == planned | {"merged": True}
    assert [each["change"] for each in planned["changes"]] == ["modified", "renamed", "modified"]
    assert (origin / "text").read_bytes() == b"one\r\n2\r\nthree\xff"
    assert sorted(os.listdir(origin)) == ["log", "new", "text"]
    assert mount.json("merge", fork)["changes"] == []


def test_a_conflict_changes_nothing_unless_it_is_marked(plain):
    plain("put", "-", "/project/a", input="base\n")
    plain("fork", "/project", "/try")
    for path in "/project/a", "/try/a", "/try/b":
        plain("put", "-", path, input=f"{path}\n")
    refused = plain("merge", "/try", "--json", check=False)
    assert refused.returncode == 1
    assert json.loads(refused.stdout)["conflicts"] == [
        {"path": "a", "reason": "changed on both sides"}
    ]
    assert plain("ls", "/project").stdout == "a\n"
    assert "with 1 conflict" in plain.refusal("merge", "/try", "--markers")
    marked = "<<<<<<< origin\n/project/a\n=======\n/try/a\n>>>>>>> try\n"
    assert plain("get", "/project/a", "-").stdout == marked
    assert plain("ls", "/project").stdout == "a\nb\n"


def test_a_merge_does_not_start_over_a_file_that_is_open_for_writing(mount):
    origin, fork = mount.path / "project", mount.path / "try"
    origin.mkdir()
    (origin / "z").write_text("base")
    mount.bvfs("fork", origin, fork)
    for name in "a", "z":
        (fork / name).write_text("new")
    with open(origin / "z", "a"):
        assert "z is open for writing" in mount.bvfs("merge", fork, check=False).stderr
    assert os.listdir(origin) == ["z"]


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("updating", [False, True])
def test_what_was_brought_and_undone_is_not_taken_from_its_own_side(mount, updating, pruned):
    origin, fork = mount.path / "project", mount.path / "try"
    origin.mkdir()
    bvfs_here("fork", origin, fork)
    giver, taker = (origin, fork) if updating else (fork, origin)
    there, back = (["--update"], []) if updating else ([], ["--update"])
    for name, text in ("a", "first"), ("b", "second"):
        (giver / name).write_text(text)
        (giver / "both").write_text(text)
        bvfs_here("merge", fork, *there)
    if pruned:
        bvfs_here("prune", giver, "--keep", 1, "--yes")
    bvfs_here("undo", mount.json("timeline", taker)[0]["id"], "--vault", mount.vault)
    assert sorted(os.listdir(taker)) == ["a", "both"]
    bvfs_here("merge", fork, *back, check=not pruned)
    assert [(giver / name).read_text() for name in ("b", "both")] == ["second", "second"]
    bvfs_here("merge", fork, *there, "--markers", check=not pruned)
    assert (taker / "b").read_text() == "second"
