"""A transaction that SQLite reported is not rolled back after a crash."""

import sqlite3
from contextlib import closing

import pytest


@pytest.mark.parametrize("mode", ["delete", "truncate"])
def test_a_journal_does_not_come_back(mount, mode):
    with closing(sqlite3.connect(mount.path / "db", isolation_level=None)) as database:
        database.execute(f"pragma journal_mode = {mode}")
        database.execute("pragma synchronous = normal")  # It never syncs the journal's end.
        database.execute("create table steps (step)")
        for step in range(3):
            database.execute("insert into steps values (?)", (step,))
        mount.kill()
    mount.mount()
    with closing(sqlite3.connect(mount.path / "db")) as database:
        assert database.execute("select count(*) from steps").fetchone() == (3,)
