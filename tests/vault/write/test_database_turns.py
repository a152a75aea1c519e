"""Several real programs that write to one SQLite database."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager

import pytest
import trio

from bvfs.model.activities import TOGETHER
from tests.cli.agents.test_exec import paused
from tests.cli.everyday.test_undo import report, undo
from tests.mounts import bvfs_here, noise, run

SERVE = """import sqlite3, sys
database = sqlite3.connect("w.db", isolation_level=None)
for line in sys.stdin:
    database.executescript(line)
    print(flush=True)
database.close()
"""
UPDATE = "sqlite3", "w.db", "update t set x = 0"


@contextmanager
def holder(top):
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    words = sys.executable, "-c", SERVE
    with subprocess.Popen(words, cwd=top, text=True, start_new_session=True, **pipes) as process:

        def ask(sql):
            print(sql, file=process.stdin, flush=True)
            assert process.stdout.readline() == "\n"

        yield ask


def timeline(top):
    return json.loads(bvfs_here("timeline", top, "--all", "-n", 100, "--json").stdout)


def rows(source, scratch):
    """Of a copy, since even reading a database changes its files."""
    shutil.rmtree(copy := scratch / "copy", ignore_errors=True)
    copy.mkdir()
    for path in source.glob("w.db*"):
        shutil.copyfile(path, copy / path.name)
    with closing(sqlite3.connect(copy / "w.db")) as database:
        assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
        return [x for (x,) in database.execute("select x from t")]


@pytest.mark.parametrize("mode", ["wal", "delete", "truncate", "memory"])
def test_an_update_beside_a_program_that_stays_is_its_own_activity(mount, tmp_path, mode):
    top = mount.path
    with holder(top) as ask:
        ask(f"pragma journal_mode = {mode}; create table t (x); insert into t values (7)")
        run("sqlite3", "w.db", f"pragma journal_mode = {mode}; {UPDATE[2]}", cwd=top)
    (update,) = (each["id"] for each in timeline(top) if each["program"] == "sqlite3")
    assert rows(top / ".bvfs/before" / update, tmp_path) == [7]
    undo(top, update)
    assert rows(top, tmp_path) == [7]


def test_rows_that_came_after_an_update_are_in_conflict_with_its_undo(mount, tmp_path):
    top = mount.path
    with holder(top) as ask:
        ask("pragma journal_mode = wal; create table t (x); insert into t values (7)")
        run(*UPDATE, cwd=top)
        ask("insert into t values (8)")
    (update,) = (each["id"] for each in timeline(top) if each["program"] == "sqlite3")
    assert [each["path"] for each in report(top, update)["conflicts"]] == ["w.db"]
    assert rows(top, tmp_path) == [0, 8]


def test_programs_that_take_turns_share_an_activity_that_neither_undoes(mount, tmp_path):
    top = mount.path
    with holder(top) as one, holder(top) as other:
        one("pragma journal_mode = wal; create table t (x)")
        for number in range(60):
            (one, other)[number % 2](f"insert into t values ({number})")
        run(*UPDATE, cwd=top)
        bvfs_here("snapshot", "create", "open", top)
        assert len(json.loads(bvfs_here("log", top / "w.db-wal", "--json").stdout)) < 12
    entries = timeline(top)
    (update,) = (each["id"] for each in entries if each["program"] == "sqlite3")
    assert rows(top / ".bvfs/before" / update, tmp_path) == list(range(60))
    assert TOGETHER in [each["name"] for each in entries]
    for each in entries:
        if each["program"].startswith("python"):
            report(top, each["id"])
            assert rows(top, tmp_path) == [0] * 60


def test_a_bare_undo_stops_at_what_several_programs_wrote(mount):
    top = mount.path
    with holder(top) as one, holder(top) as other:
        one("create table t (x)")
        for number in range(20):
            (one, other)[number % 2](f"insert into t values ({number})")
    assert "several programs" in undo(top, check=False).stderr


def test_a_rollback_names_a_database_that_it_leaves_and_takes_no_other_rows(mount, tmp_path):
    top = mount.path
    with holder(top) as ask:
        ask("pragma journal_mode = wal; create table t (x); insert into t values (7)")
        script = "sqlite3 w.db 'insert into t values (8)'; exit 1"
        done = mount.bvfs("exec", "--rollback-on-failure", "sh", "-c", script, cwd=top, check=False)
        assert "w.db-wal" in done.stderr and "open for writing" in done.stderr
        ask("insert into t values (9)")
    assert rows(top, tmp_path) == [7, 8, 9]


def test_a_rollback_keeps_the_rows_of_a_program_that_left_meanwhile(mount, tmp_path):
    """The log has begun anew by then, and still has older frames at its end."""
    top = mount.path
    with ExitStack() as staying:
        ask = staying.enter_context(holder(top))
        ask("pragma journal_mode = wal; create table t (x); create table padding (x)")
        ask("insert into padding values (randomblob(900000)); pragma wal_checkpoint(restart)")
        ask("insert into t values (7)")
        with paused(mount, "sqlite3 w.db 'update t set x = 0'"):
            staying.close()
            assert rows(top, tmp_path) == [0]
    assert rows(top, tmp_path) == [7]


async def test_an_interrupt_does_not_part_a_database_from_its_log(vault, monkeypatch):
    names, spools = (b"/db", b"/db-wal"), vault.parts.spools
    handles = [await vault.open(name) for name in names]
    for handle in handles:
        await vault.pour(handle, 0, noise(handle.node, 1 << 20))
    real = spools.seal_inside

    async def seal_and_interrupt(spool):
        await real(spool)
        scope.cancel()

    with monkeypatch.context() as patch, trio.CancelScope() as scope:
        patch.setattr(spools, "seal_inside", seal_and_interrupt)
        await spools.seal_together([handle.node for handle in handles])
    sizes = [vault.node(name).size for name in names]
    for handle in handles:
        await vault.files.release(handle)
    assert sizes == [1 << 20, 1 << 20]
