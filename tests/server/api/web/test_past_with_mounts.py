"""Going back on the page, to what real programs wrote on a real mount."""

import re
import sqlite3
from contextlib import closing

from tests.repositories import commit, git
from tests.server.api.web.test_moments import go_back, snapshot
from tests.server.api.web.test_undoing import undo
from tests.server.pages import text_of


def test_a_database_goes_back_whole_and_never_under_its_writer(mount_replica, form, rest):
    def connected():
        return closing(sqlite3.connect(mount.path / "app/db", isolation_level=None))

    mount = mount_replica("laptop")
    mount.shell("mkdir app && echo one > app/notes")
    with connected() as database:
        database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (x)")
        database.execute("INSERT INTO t VALUES ('only in the log')")
        mount.bvfs("snapshot", "create", "then", mount.path)
        database.executescript("INSERT INTO t VALUES ('later'); PRAGMA wal_checkpoint(TRUNCATE)")
        mount.shell("echo two > app/notes")
        database.execute("BEGIN IMMEDIATE")
        mount.sync()
        assert "is in use on laptop" in go_back(form, "app", "then")
        assert rest.read("app/notes") == b"two\n"
        database.execute("COMMIT")
    mount.sync()
    assert "Restored “db”" in go_back(form, "app/db", "then")
    mount.sync()
    with connected() as database:
        assert database.execute("SELECT x FROM t").fetchall() == [("only in the log",)]
    assert mount.json("status", mount.path)["conflicts"] == 0


def test_a_repository_keeps_its_commits_unless_it_is_named(mount_replica, form, rest):
    mount = mount_replica("laptop")
    (repo := mount.path / "repo").mkdir()
    git(repo, "init", "-q")
    commit(repo, "first")
    mount.sync()
    at = snapshot(rest, "then")
    commit(repo, "second")
    git(repo, "gc", "-q")
    mount.sync()
    asked = text_of(form.get("/go-back/repo", params={"at": at}))
    assert re.search("git keeps its own past .1. repo/.git", asked)
    assert "git keeps its own past: 1" in go_back(form, "repo", at)
    mount.sync()
    assert git(repo, "status", "--short") == "D second"
    assert "Restored “.git”" in go_back(form, "repo/.git", at)
    mount.sync()
    git(repo, "fsck", "--strict")
    assert (git(repo, "status", "--short"), git(repo, "rev-list", "--count", "HEAD")) == ("", "1")


def test_a_fork_that_a_restore_removed_returns_with_undo_after_gc(mount_replica, form, rest):
    mount = mount_replica("laptop")
    mount.shell("mkdir project && echo one > project/file")
    mount.sync()
    at = snapshot(rest, "then")
    mount.shell("echo two > project/file; echo three > project/file")
    mount.bvfs("fork", "project", "try", cwd=mount.path)
    mount.shell("echo new > try/new")
    mount.bvfs("prune", mount.path / "project/file", "--keep", "1")
    mount.sync()
    assert "Restored all files" in go_back(form, "", at)
    mount.sync()
    mount.bvfs("gc", mount.path, "--grace", "0")
    assert (rest.names(), rest.read("project/file")) == (["project"], b"one\n")
    assert "Undone." in undo(form, rest)[1]
    mount.sync()
    mount.bvfs("merge", "try", cwd=mount.path)
    merged = {each.name: each.read_text() for each in (mount.path / "project").iterdir()}
    assert merged == {"file": "three\n", "new": "new\n"}
