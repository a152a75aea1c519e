"""Real programs go on with a database and a repository while their device is cut off."""

import sqlite3
from contextlib import closing

import pytest

from tests.groups import databases_in, require_sound
from tests.repositories import branches, commit, repository


def connect(path):
    return sqlite3.connect(path, isolation_level=None)


def test_every_commit_survives_a_conflict_that_arrives_while_the_program_runs(
    network, mount_replica
):
    one, two = mount_replica("one"), mount_replica("two", url=network.url)
    modes = "wal", "delete"
    for mode in modes:
        with closing(connect(one.path / f"{mode}.db")) as db:
            db.executescript(f"pragma journal_mode = {mode}; create table note (id)")
    repository(one.path / "repo")
    one.sync()
    two.sync()
    two.shell("find . -type f -exec cat {} + | wc -c")
    network.go_offline()
    with (
        closing(connect(two.path / "wal.db")) as wal,
        closing(connect(two.path / "delete.db")) as rollback,
    ):
        for db in wal, rollback:
            db.execute("insert into note values ('offline')")
        commit(two.path / "repo", "two")
        for mode in modes:
            with closing(connect(one.path / f"{mode}.db")) as db:
                db.execute("insert into note values ('one')")
        commit(one.path / "repo", "one")
        one.sync()
        network.heal()
        two.sync()
        wal.execute("insert into note values ('later')")
        with pytest.raises(sqlite3.OperationalError, match="readonly"):
            rollback.execute("insert into note values ('refused')")
        with closing(connect(two.path / "wal.db")) as winner:
            winner.execute("insert into note values ('reopened')")
        wal.execute("insert into note values ('last')")
    two.sync()
    one.sync()
    for mount in one, two:
        assert databases_in(mount.path) == {
            "wal.db": {"one", "reopened"},
            "wal (conflict two": {"offline", "later", "last"},
            "delete.db": {"one"},
            "delete (conflict two": {"offline"},
        }
        assert mount.json("status", mount.path)["conflicts"] == 3
        require_sound(mount.path / "repo")
        assert branches(mount.path / "repo") == {"main": "one", "sync-conflict/two/main": "two"}
