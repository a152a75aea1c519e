"""Real SQLite databases, whose newest rows are only in their logs."""

import errno
import random
import sqlite3
from contextlib import closing
from itertools import count

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.units import DAY
from bvfs.namespace import groups, paths
from bvfs.namespace.history import trash, version_log
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.history.diff import Side
from bvfs.namespace.plans.restore import tree as restoring
from bvfs.namespace.plans.restore import undelete, version
from bvfs.namespace.plans.restore.databases import Databases
from bvfs.namespace.plans.restore.plan import sparing
from bvfs.namespace.scratch import Scratch
from bvfs.upkeep.retention import daily_policies
from tests.clocks import follow
from tests.namespace.plans.merge.test_plan import fork, merge, planned
from tests.namespace.plans.test_pruning import log, prune

DB = b"/origin/app.db"


@pytest.fixture(autouse=True)
def time_passes_as_the_tree_says(tree, monkeypatch):
    follow(tree, monkeypatch)


class Program:
    """Works on a copy of a database on the disk, and saves what a mount would."""

    def __init__(self, tree, folder):
        self.tree, self._folders = tree, (folder / f"copy-{n}" for n in count())

    def _open(self, path, seq):
        (folder := next(self._folders)).mkdir()
        for ending in b"", *groups.LOGS:
            if self.tree.node(path + ending, seq):
                (folder / f"db{ending.decode()}").write_bytes(self.tree.read(path + ending, seq))
        return folder, closing(sqlite3.connect(folder / "db", isolation_level=None))

    def add(self, row, path=DB, *, checkpoint=False, close=False):
        folder, opened = self._open(path, self.tree.rows.head())
        with opened as database:
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("CREATE TABLE IF NOT EXISTS t (row)")
            if checkpoint:
                database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            database.execute("INSERT INTO t VALUES (?)", (row,))
            if not close:
                return self._save(folder, path)
        return self._save(folder, path)

    def _save(self, folder, path):
        files = {path + end: folder / f"db{end.decode()}" for end in (b"", *groups.ENDINGS)}
        for member, file in files.items():
            if self.tree.node(member) and not file.exists():
                self.tree.remove(member)
        for member, file in files.items():
            old = self.tree.read(member) if self.tree.node(member) else None
            if file.exists() and old != file.read_bytes():
                self.tree.write(member, file.read_bytes())
        return self.tree.rows.head()

    def rows(self, path=DB, seq=None):
        with self._open(path, seq or self.tree.rows.head())[1] as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            return [row for (row,) in database.execute("SELECT row FROM t")]


@pytest.fixture
def program(tree, tmp_path):
    tree.mkdir(b"/origin")
    return Program(tree, tmp_path)


@pytest.mark.parametrize("scope", [b"/", DB + b"-wal"])
@pytest.mark.parametrize("rule", ["keep", "older", "retention", "purge", "scratch"])
def test_every_moment_that_a_database_keeps_has_its_log(tree, program, rule, scope):
    chance, moments = random.Random(rule), []
    for row in range(12):
        how = chance.choice([{}, {}, {"checkpoint": True}, {"close": True}])
        moments.append(program.add(row, **how))
        tree.time += DAY
    if rule == "purge":
        program.add(12, close=True)
    policies = {
        "keep": [{"keep": 2}],
        "older": [{"upto": Ages(tree.rows).old_seq(5 * DAY)}],
        "purge": [{"deleted_only": True}],
        "retention": daily_policies(Ages(tree.rows), 5 * DAY, Scratch(tree.rows)),
        "scratch": daily_policies(Ages(tree.rows), None, Scratch(tree.rows, ["*-wal"])),
    }
    for policy in policies[rule]:
        prune(tree, scope, **(policy if isinstance(policy, dict) else policy._asdict()))
    kept = [s for s in moments if tree.rows.version((n := tree.node(DB, s)).id, n.version).content]
    assert [program.rows(seq=s) for s in kept] == [[*range(moments.index(s) + 1)] for s in kept]
    shortened = scope == b"/" and rule in ("keep", "older", "retention")
    assert kept
    assert (len(kept) < len(moments)) == shortened == (None in log(tree, DB + b"-wal"))


def test_a_purge_takes_a_deleted_database_with_its_log(tree, program):
    program.add(1)
    for path in DB, DB + b"-wal":
        tree.remove(path)
    prune(tree, deleted_only=True)
    assert log(tree, DB) == log(tree, DB + b"-wal") == [None]


def test_a_log_is_scratch_just_when_its_database_is(tree, program):
    seq = program.add(1)
    assert not Scratch(tree.rows, ["*.db-wal"]).covers(DB + b"-wal", seq)
    assert Scratch(tree.rows, ["*.db"]).covers(DB + b"-wal", seq)


HOW = [{}, {"checkpoint": True}, {"close": True}]


@pytest.mark.parametrize("first", HOW)
@pytest.mark.parametrize("second", HOW)
def test_a_merge_takes_a_database_from_the_side_that_changed_it(tree, program, first, second):
    program.add(1, **first)
    fork(tree)
    for row in 2, 3:
        program.add(row, b"/fork/app.db", **second)
        assert merge(tree) == []
    assert program.rows() == [1, 2, 3]
    program.add(4, **first)
    assert merge(tree) == []
    assert program.rows() == [1, 2, 3, 4]


@pytest.mark.parametrize("base", [None, *HOW])
@pytest.mark.parametrize("ours", HOW)
@pytest.mark.parametrize("theirs", HOW)
def test_whole(tree, program, base, ours, theirs):
    """A database that changed on both sides conflicts, and each side keeps its own logs."""
    before = [] if base is None else [1]
    if before:
        program.add(1, **base)
    fork(tree)
    program.add(2, **ours)
    program.add(3, b"/fork/app.db", **theirs)
    assert merge(tree) == ["app.db"]
    assert (program.rows(), program.rows(DB + b"~fork")) == ([*before, 2], [*before, 3])


@pytest.mark.parametrize("deleter", [b"/origin", b"/fork"])
def test_a_database_that_one_side_deleted_stays_with_the_others_log(tree, program, deleter):
    program.add(1)
    fork(tree)
    for ending in b"", b"-wal", b"-shm":
        tree.remove(deleter + b"/app.db" + ending)
    program.add(2, b"/fork/app.db" if deleter == b"/origin" else DB)
    assert merge(tree) == ["app.db"]
    assert program.rows() == [1, 2]


def test_a_log_follows_a_database_that_the_other_side_renamed(tree, program):
    program.add(1, close=True)
    fork(tree)
    tree.move(DB, b"/origin/new.db")
    program.add(2, b"/fork/app.db")
    assert merge(tree) == []
    assert program.rows(b"/origin/new.db") == [1, 2]
    assert tree.node(DB + b"-wal") is None


def test_reading_a_database_is_no_change_to_it(tree, program):
    program.add(1, close=True)
    fork(tree)
    tree.write(DB + b"-wal", b"")
    tree.write(DB + b"-shm", b"a reader's marks")
    program.add(2, b"/fork/app.db")
    assert merge(tree) == []
    assert program.rows() == [1, 2]


def test_files_that_are_only_named_like_a_database_merge_one_by_one(tree, program):
    for path in b"/origin/archive", b"/origin/archive-wal":
        tree.write(path, b"x" * 512)
    fork(tree)
    tree.write(b"/origin/archive", b"y" * 512)
    tree.write(b"/fork/archive-wal", b"z")
    assert planned(tree).conflicts == []


def go_back(tree, path, seq, spare=None, **options):
    databases = Databases(tree.rows, seq, tree.reader.stream)
    then, whole = Side(tree.node(options.pop("of", path), seq), seq), spare or sparing()
    whole = databases.sparing_whole(path, whole)
    plan = restoring.plan(tree.rows, path, then, whole, tree.now(), **options)
    tree.apply(databases.complete(plan, path, then.top, tree.now(), **options).operations)
    assert tree.check() == []


@pytest.mark.parametrize("path", [DB, DB + b"-wal", b"/origin"])
@pytest.mark.parametrize("later", HOW)
def test_restoring_one_file_of_a_database_restores_all(tree, program, path, later):
    program.add(1)
    seq = program.add(2, checkpoint=True)
    program.add(3, **later)
    go_back(tree, path, seq)
    assert program.rows() == [1, 2]


def test_a_database_returns_with_its_log_to_a_new_name_or_a_deleted_folder(tree, program):
    seq = program.add(1)
    for path in DB, DB + b"-wal", DB + b"-shm", b"/origin":
        tree.remove(path)
    go_back(tree, b"/copy", seq, of=DB, copy=True)
    go_back(tree, DB, seq)
    assert program.rows() == program.rows(b"/copy") == [1]


@pytest.mark.parametrize("ending", [b"", b"-wal", b"-shm"])
def test_a_rollback_that_spares_one_file_of_a_database_spares_all(tree, program, ending):
    seq = program.add(1)
    program.add(2, checkpoint=True)
    tree.write(b"/origin/other", b"1")
    go_back(tree, b"/origin", seq, sparing({tree.node(DB + ending).id}))
    assert (program.rows(), tree.node(b"/origin/other")) == ([1, 2], None)


def test_a_version_of_a_database_comes_with_its_own_log(tree, program):
    program.add(1, close=True)
    program.add(2)
    program.add(3, checkpoint=True)
    program.add(4, close=True)
    program.add(5)
    for number, rows in (2, [1, 2, 3]), (1, [1]), (3, [1, 2, 3, 4]):
        found = version_log.numbered(tree.rows, DB, number)
        tree.apply(version.plan(tree.rows, DB, found, tree.now()).operations)
        assert program.rows() == rows
    assert tree.check() == []


def undo_removal(tree, path):
    skip = Scratch(tree.rows).skip_below(path)
    tree.apply(undelete.plan(tree.rows, path, skip, tree.now(), tree.reader.stream)[0].operations)


def test_a_log_that_its_database_has_outlived_is_never_undeleted(tree, program):
    program.add(1)
    tree.write(b"/origin/notes", b"1")
    tree.remove(b"/origin/notes")
    program.add(2, close=True)
    program.add(3, close=True)
    skip = Scratch(tree.rows).skip_below(b"/")
    assert [item.path for item in trash.below(tree.rows, b"/", skip)] == [b"origin/notes"]
    with pytest.raises(BvfsError, match="would be damaged"):
        undo_removal(tree, DB + b"-wal")
    undo_removal(tree, b"/origin")
    names = [name for name, _ in paths.children(tree.rows, tree.node(b"/origin").id)]
    assert names == [b"app.db", b"notes"]


@pytest.mark.parametrize("gone", [[b"-wal"], [b"", b"-wal"], [b"-wal", b""]])
def test_a_log_that_was_deleted_by_mistake_comes_back(tree, program, gone):
    program.add(1)
    for ending in gone:
        tree.remove(DB + ending)
    undo_removal(tree, DB + min(gone))
    assert program.rows() == [1]


def test_a_file_that_is_only_named_like_a_log_is_undeleted(tree):
    for path in b"/archive", b"/archive-wal":
        tree.write(path, b"x" * 512)
    tree.remove(b"/archive-wal")
    tree.write(b"/archive", b"y" * 512)
    undo_removal(tree, b"/archive-wal")
    assert tree.read(b"/archive-wal") == b"x" * 512


def test_a_database_whose_header_is_out_of_reach_is_still_restored_whole(tree, program):
    def offline(_content):
        raise BvfsError(errno.EIO, "The store cannot be reached")

    program.add(1, close=True)
    program.add(2, close=True)
    program.add(3)
    found = version_log.numbered(tree.rows, DB, 1)
    tree.apply(version.plan(tree.rows, DB, found, tree.now(), offline).operations)
    assert (program.rows(), tree.node(DB + b"-wal")) == ([1], None)
