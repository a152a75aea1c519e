"""`bvfs undo` after real programs."""

import json
import sqlite3
from contextlib import chdir, closing

import pytest

from bvfs.control.session import Session
from tests.cli.agents.test_exec import paused
from tests.mounts import bvfs_here, eventually, run
from tests.repositories import branches, commit, git, repository

POEM = "one\n-\ntwo\n-\nthree\n"


def undo(folder, *words, check=True):
    with chdir(folder):
        return bvfs_here("undo", *words, check=check)


def report(folder, *words):
    return json.loads(undo(folder, "--json", *words, check=False).stdout)


def last_id(folder):
    return json.loads(bvfs_here("timeline", folder, "--all", "-n", 1, "--json").stdout)[0]["id"]


def alone(folder, *command):
    """Run a command as an activity of its own, and give its id."""
    with chdir(folder):
        run("bvfs", "exec", "--", *command)
    return last_id(folder)


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and ".git" not in path.parts)
    return {str(path.relative_to(folder)): path.read_text() for path in found}


def test_repeating_it_goes_further_back_and_an_undo_can_be_undone(mount):
    top = mount.path
    (top / "d").mkdir()
    for name in "a", "d/b":
        (top / name).write_text(POEM)
    first = files(top)
    run("sed", "-i", "s/one/1/", "a", "d/b", cwd=top)
    second = files(top)
    run("mv", "a", "d/c", cwd=top)
    third = files(top)
    run("rm", "-r", "d", cwd=top)
    assert report(top, "--dry-run")["undo"] is None and files(top) == {}
    for earlier in third, second:
        undo(top)
        assert files(top) == earlier
    done = report(top / "d")
    assert files(top) == first
    assert done["changes"] == [{"path": path, "change": "modified"} for path in ("../a", "b")]
    undo(top, done["undo"][:6])
    assert files(top) == second
    assert report(top)["activity"] == done["activity"]
    assert "Nothing of" in undo(top, done["activity"]).stderr


def test_each_obstacle_is_named_and_nothing_changes(mount):
    top = mount.path
    assert "nothing in / that is left to undo" in undo(top, check=False).stderr
    for name in "ab":
        (top / name).write_text(POEM)
    run("sed", "-i", "s/one/1/", "a", "b", cwd=top)
    sed = last_id(top)

    def refusal(*words):
        before, latest = files(top), last_id(top)
        done = undo(top, *words, check=False)
        assert done.returncode == 1 and (files(top), last_id(top)) == (before, latest)
        return done.stdout + done.stderr

    assert "bvfs timeline" in refusal("0" * 16)
    assert "typo: No such file" in refusal(sed, "--only", "a", "--only", "typo")
    with open(top / "b", "a"):
        assert refusal(sed).startswith("b is open for writing")
    (top / "b").write_text(POEM.replace("one", "uno"))
    assert "conflict  b: " in refusal(sed)
    marked = report(top, sed, "--markers")
    assert [each["path"] for each in marked["conflicts"]] == ["b"]
    assert files(top)["a"] == POEM
    assert files(top)["b"].startswith("<<<<<<< present\nuno\n=======\none\n>>>>>>> undo\n")
    undo(top, marked["undo"])
    bvfs_here("prune", top, "--keep", 1, "--yes")
    assert "is gone: some of its work was pruned" in refusal(sed)


def test_a_purge_leaves_a_command_its_other_files(mount):
    top = mount.path
    for name in "a", "doomed":
        (top / name).write_text(POEM)
    run("sed", "-i", "s/one/1/", "a", "doomed", cwd=top)
    sed = last_id(top)
    run("rm", "doomed", cwd=top)
    bvfs_here("trash", "purge", top, "--yes")
    assert "1 file  [incomplete] a\n" in bvfs_here("timeline", top, "-n", 1).stdout
    shown = bvfs_here("show", sed, top)
    assert "+1" in shown.stdout and "gone for good" in shown.stderr
    assert "doomed" not in shown.stdout + shown.stderr
    assert "The latest activity may be gone" in undo(top, check=False).stderr
    assert report(top, sed, "--dry-run")["incomplete"]
    assert "gone for good" in undo(top, sed).stderr
    assert files(top) == {"a": POEM}


def test_a_command_that_went_on_after_its_undo_is_not_undone(mount):
    top = mount.path
    (top / "earlier").write_text(POEM)
    with paused(mount, "echo 1 >first", then="echo 2 >second"):
        undo(top)
        assert files(top) == {"earlier": POEM}
    undo(top)
    assert files(top) == {"earlier": POEM}


def test_an_undo_that_was_cut_short_is_the_next_to_be_run(mount, monkeypatch):
    top = mount.path
    for name in "abc":
        (top / name).write_text(name)
    run("rm", "a", "b", "c", cwd=top)
    apply = Session.apply

    def dying(session, operations):
        apply(session, list(operations)[:1])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Session, "apply", dying)
        undo(top, check=False)
    assert files(top) == {"a": "a"}
    mount.abandon()
    mount.mount()
    undo(top)
    assert files(top) == {name: name for name in "abc"}


def test_a_merge_that_was_undone_can_be_made_again(mount):
    origin, fork = mount.path / "origin", mount.path / "fork"
    origin.mkdir()
    (origin / "a").write_text("old")
    bvfs_here("fork", origin, fork)
    for name in "ab":
        (fork / name).write_text("new")
    bvfs_here("merge", fork)
    undo(origin)
    assert files(origin) == {"a": "old"}
    bvfs_here("merge", fork)
    assert files(origin) == {"a": "new", "b": "new"}


def test_a_database_goes_back_unless_it_has_changed_since(mount):
    top = mount.path
    script = (
        "import sqlite3 as s, sys; s.connect('db').executescript(sys.argv[1]).connection.close()"
    )
    run("python", "-c", script, "PRAGMA journal_mode = wal; CREATE TABLE t (x)", cwd=top)
    first, second = (alone(top, "python", "-c", script, f"INSERT INTO t SELECT {n}") for n in "12")
    assert [each["path"] for each in report(top, first)["conflicts"]] == ["db"]
    undo(top, second)
    with closing(sqlite3.connect(top / "db")) as database:
        assert database.execute("SELECT x FROM t").fetchall() == [(1,)]


@pytest.fixture
def project(mount):
    top = repository(mount.path / "project")
    for name in "abcde":
        commit(top, name)
    bvfs_here("snapshot", "create", "made", top)
    return top


def assert_sound(top):
    assert git(top, "fsck", "--no-dangling", "--no-progress") == ""


def test_git_gets_back_its_tree_and_its_branch(project):
    (project / "a").write_text("not yet committed")
    (project / "untracked").write_text("work")
    before = files(project), git(project, "status", "--short"), branches(project)
    for words in ["reset", "--hard", "HEAD~4"], ["clean", "-fdx"]:
        alone(project, "git", *words)
        index = (project / ".git/index").read_bytes()
        alone(project, "sh", "-c", f"touch -d @{len(words)} start; git status")
        assert (project / ".git/index").read_bytes() != index
        undo(project)
        assert (files(project), git(project, "status", "--short"), branches(project)) == before
        assert_sound(project)


def test_objects_stay_for_a_later_branch_and_git_gets_no_markers(project):
    git(project, "config", "user.name", "test")
    git(project, "config", "user.email", "test@example.org")
    (project / "a").write_text("changed")
    made = alone(project, "git", "commit", "-qam", "mistake")
    alone(project, "git", "branch", "later")
    undo(project, made)
    assert branches(project) == {"main": "e", "later": "mistake"}
    assert git(project, "status", "--short") == "M a"
    assert_sound(project)

    made = alone(project, "sh", "-c", "echo x > x; git commit -qam again")
    alone(project, "git", "commit", "-qm", "on top", "--allow-empty")
    inside = {path: path.read_bytes() for path in (project / ".git").rglob("*") if path.is_file()}
    done = report(project, made, "--markers")
    assert [each["path"] for each in done["conflicts"]] == [".git/refs/heads/main"]
    assert done["changes"] == [{"path": "x", "change": "deleted"}]
    assert inside == {p: p.read_bytes() for p in (project / ".git").rglob("*") if p.is_file()}


def test_a_branch_returns_with_the_objects_that_were_collected_since(project):
    git(project, "checkout", "-qb", "side")
    commit(project, "aside")
    git(project, "checkout", "-q", "main")
    deleted = alone(project, "git", "branch", "-D", "side")
    alone(project, "sh", "-c", "git reflog expire --expire=now --all; git gc -q --prune=now")
    undo(project, deleted)
    assert branches(project) == {"main": "e", "side": "aside"}
    assert_sound(project)
    made = alone(project, "git", "branch", "new")
    git(project, "pack-refs", "--all")
    assert [each["path"] for each in report(project, made)["conflicts"]] == [".git/refs/heads/new"]


def test_a_whole_repository_goes_and_returns_whole(project):
    top = project.parent
    cloned = alone(top, "git", "clone", "-q", "--no-hardlinks", "project", "clone")
    own = report(top, cloned)["undo"]
    assert not (top / "clone").exists()
    undo(top, own)
    assert_sound(top / "clone")
    commit(top / "clone", "later")
    assert "clone/.git" in [each["path"] for each in report(top, cloned)["conflicts"]]
    removed = alone(project, "rm", "-rf", ".git")
    alone(project, "git", "init", "-q")
    assert ".git" in [each["path"] for each in report(project, removed)["conflicts"]]
    for _ in range(2):
        undo(project)
    assert branches(project) == {"main": "e"}
    assert_sound(project)


def test_a_replica_undoes_its_own_work_and_another_devices(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    for name in "ab":
        (one.path / name).write_text(POEM)
    run("sed", "-i", "s/one/1/", "a", cwd=one.path)
    sed = last_id(one.path)
    run("rm", "b", cwd=one.path)
    one.sync()
    two.sync()
    assert "nothing in /" in undo(two.path, check=False).stderr
    run("sed", "-i", "s/three/3/", "a", cwd=two.path)
    undo(two.path, sed)
    two.sync()
    one.sync()
    undo(one.path)
    wanted = {"a": POEM.replace("three", "3"), "b": POEM}
    assert files(one.path) == wanted
    one.sync()
    eventually(lambda: files(two.path) == wanted, "the undo to arrive")


def test_a_change_of_labels_alone_is_the_latest_command(mount):
    mount.shell("mkdir d; echo 1 >d/f; bvfs tag add d/f red; bvfs tag remove d/f red")
    for top in mount.path, mount.path / "d":
        programs = [each["program"] for each in mount.json("timeline", top)]
        assert [each.startswith("bvfs tag") for each in programs[:3]] == [True, True, False]
    for tagged in 1, 0:
        undo(mount.path / "d")
        assert len(mount.json("find", "--tag", "red", mount.path, check=False)) == tagged
        assert files(mount.path) == {"d/f": "1\n"}
