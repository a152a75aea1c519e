"""What an undo does where its activity meets other work."""

import sqlite3
import time
from contextlib import closing

import pytest

from bvfs.model import activities
from bvfs.model.errors import BvfsError
from bvfs.model.operations import SetAttrs
from bvfs.namespace.labels import labels
from bvfs.namespace.plans.pruning import Policy, planning
from tests.undoing import activity, chmod, conflicts, picture, plan, save, texts, undo

POEM = b"one\n-\ntwo\n-\nthree\n"


def prune(tree, path=b"/"):
    with planning(tree.rows, path, Policy()) as pruning:
        tree.apply(list(pruning.operations(time.time_ns())))


def test_later_edits_and_renames_stay(tree):
    tree.mkdir(b"/d")
    tree.write(b"/d/a", POEM)
    with activity(tree) as by:
        save(tree, b"/d/a", POEM.replace(b"one", b"ONE"))
    tree.move(b"/d", b"/e")
    tree.move(b"/e/a", b"/e/b")
    save(tree, b"/e/b", tree.read(b"/e/b").replace(b"three", b"3"))
    tree.write(b"/e/a", b"a namesake")
    assert plan(tree, by).changes() == [(b"/e/b", "modified")]
    undo(tree, by)
    assert texts(tree) == {b"/e": None, b"/e/a": b"a namesake", b"/e/b": b"one\n-\ntwo\n-\n3\n"}


def test_an_edit_between_two_of_its_own_stays(tree):
    tree.write(b"/a", POEM)
    by = activities.begin("tester", "pytest")
    for who, old in (by, b"one"), (None, b"two"), (by, b"three"):
        with activity(tree, who):
            save(tree, b"/a", tree.read(b"/a").replace(old, old.upper()))
    undo(tree, by)
    assert tree.read(b"/a") == POEM.replace(b"two", b"TWO")
    assert plan(tree, by).is_empty


def test_a_folder_stays_or_returns_for_the_work_in_it(tree):
    tree.mkdir(b"/old")
    tree.write(b"/old/a", b"a")
    with activity(tree) as by:
        tree.remove(b"/old/a")
        tree.mkdir(b"/new")
        tree.write(b"/new/own", b"own")
    tree.remove(b"/old")
    tree.write(b"/new/later", b"later")
    undo(tree, by)
    assert texts(tree) == {b"/new": None, b"/new/later": b"later", b"/old": None, b"/old/a": b"a"}


def test_a_hard_link_goes_and_returns_whatever_was_written_since(tree):
    tree.write(b"/a", b"first")
    with activity(tree) as by:
        tree.link(b"/a", b"/b")
    tree.write(b"/a", b"second")
    own = undo(tree, by)
    assert texts(tree) == {b"/a": b"second"}
    tree.write(b"/a", b"third")
    undo(tree, own)
    assert tree.node(b"/b").id == tree.node(b"/a").id and tree.read(b"/b") == b"third"


@pytest.mark.parametrize(
    "later",
    [
        lambda tree: tree.write(b"/made", b"more"),
        lambda tree: tree.move(b"/made", b"/kept"),
        lambda tree: tree.remove(b"/changed"),
        lambda tree: tree.write(b"/changed", b"\0third"),
        lambda tree: tree.write(b"/removed", b"another"),
        lambda tree: tree.mkdir(b"/removed"),
    ],
)
def test_a_conflict_is_named_and_markers_lose_no_content(tree, later):
    tree.write(b"/changed", b"\0first")
    tree.write(b"/removed", b"removed")
    with activity(tree) as by:
        tree.write(b"/made", b"made")
        tree.write(b"/changed", b"\0second")
        tree.remove(b"/removed")
    before = texts(tree)
    later(tree)
    assert len(conflicts(tree, by)) == 1
    news = [text for text in texts(tree).values() if text and text not in before.values()]
    undo(tree, by, markers=True)
    held = b"".join(filter(None, texts(tree).values()))
    assert all(text in held for text in (b"\0first", b"removed", *news))


def test_only_takes_the_folders_that_its_paths_need(tree):
    tree.mkdir(b"/d")
    for name in b"/d/a", b"/d/b", b"/c":
        tree.write(name, name)
    before = picture(tree)
    with activity(tree) as by:
        for name in b"/d/a", b"/d/b", b"/d", b"/c":
            tree.remove(name)
    undo(tree, by, b"/d/a")
    assert texts(tree) == {b"/d": None, b"/d/a": b"/d/a"}
    undo(tree, by)
    assert picture(tree) == before


def test_it_reads_and_writes_no_content_where_no_lines_are_merged(tree, monkeypatch):
    for name in b"/a", b"/b", b"/c":
        tree.write(name, name * 256)
    before = picture(tree)
    with activity(tree) as by:
        save(tree, b"/a", b"other")
        tree.remove(b"/b")
        tree.write(b"/c", b"other")
    with monkeypatch.context() as patch:
        for owner, name in (tree.reader, "stream"), (tree.reader, "runs"), (tree, "store"):
            patch.setattr(owner, name, lambda *_: pytest.fail("content was touched"))
        undo(tree, by)
    assert picture(tree) == before


def test_its_queries_do_not_grow_with_other_work(tree, monkeypatch):
    tree.mkdir(b"/d")
    tree.write(b"/d/a", POEM)
    with activity(tree) as by:
        save(tree, b"/d/a", b"spoilt")
        tree.write(b"/d/b", b"new")

    def rows_read():
        read, query = [], tree.rows.query
        with monkeypatch.context() as patch:
            patch.setattr(tree.rows, "query", lambda *a: read.append(query(*a)) or read[-1])
            plan(tree, by).operations(tree.now(), tree.store)
        return len(read), sum(map(len, read))

    tree.write(b"/d/other", b"x")
    few = rows_read()
    for number in range(200):
        tree.write(b"/d/%d" % number, b"x")
    assert rows_read() == few


def test_a_file_gets_its_old_time_only_if_nothing_can_have_been_made_from_it(tree):
    tree.write(b"/source", b"good")
    old = tree.node(b"/source").mtime
    for is_built in False, True:
        with activity(tree) as by:
            tree.write(b"/source", b"bad")
        if is_built:
            tree.write(b"/program", b"from bad")
        undo(tree, by)
        now = tree.node(b"/source").mtime
        assert now > tree.node(b"/program").mtime if is_built else now == old
    with activity(tree) as by:
        tree.apply([SetAttrs(tree.now(), tree.node(b"/source").id, mtime=5)])
    undo(tree, by)
    assert tree.node(b"/source").mtime == now


def test_labels_are_taken_back_and_later_labels_stay(tree):
    def tag(name, present=True):
        tree.apply([labels.tagging(tree.now(), tree.node(b"/a").id, name, present=present)])

    tree.write(b"/a", b"a")
    tag("old")
    with activity(tree) as by:
        tag("old", present=False)
        tag("wrong")
    save(tree, b"/a", b"saved")
    tag("later")
    undo(tree, by)
    assert labels.tags_of(tree.rows, tree.node(b"/a").id) == ["later", "old"]
    with activity(tree) as by:
        tree.remove(b"/a")
    undo(tree, by)
    assert labels.tags_of(tree.rows, tree.node(b"/a").id) == ["later", "old"]


@pytest.mark.parametrize("edited_since", [False, True])
def test_a_pruned_activity_is_refused_by_name(tree, edited_since):
    tree.write(b"/a", POEM)
    with activity(tree) as by:
        tree.write(b"/a", POEM.replace(b"one", b"ONE"))
        tree.write(b"/b", b"b")
    if edited_since:
        tree.write(b"/a", tree.read(b"/a") + b"four\n")
    prune(tree)
    with pytest.raises(BvfsError, match=r"needs of /a were pruned"):
        plan(tree, by)
    undo(tree, by, b"/b")
    assert list(texts(tree)) == [b"/a"]


def test_what_needs_no_pruned_version_is_undone(tree):
    tree.write(b"/a", b"first")
    with activity(tree) as by:
        tree.move(b"/a", b"/b")
        chmod(tree, b"/b", 0o600)
    tree.write(b"/b", b"second")
    prune(tree)
    undo(tree, by)
    assert picture(tree)[b"/a"][:2] == (0o100644, b"second")


def test_scratch_that_is_pruned_or_changed_since_does_not_stand_in_the_way(tree):
    tree.mkdir(b"/__pycache__")
    for name in b"/__pycache__/gone", b"/__pycache__/busy", b"/work":
        tree.write(name, b"\0first")
    with activity(tree) as by:
        tree.remove(b"/__pycache__/gone")
        tree.write(b"/__pycache__/busy", b"\0second")
        tree.remove(b"/work")
    tree.write(b"/__pycache__/busy", b"\0third")
    prune(tree, b"/__pycache__/gone")
    assert plan(tree, by).left == [b"/__pycache__/busy", b"/__pycache__/gone"]
    undo(tree, by)
    assert tree.read(b"/work") == b"\0first" and tree.read(b"/__pycache__/busy") == b"\0third"


@pytest.fixture
def databases(tmp_path):
    """The bytes of a database, before and after a row is added."""
    found = []
    with closing(sqlite3.connect(tmp_path / "db", isolation_level=None)) as database:
        for statement in "CREATE TABLE t (x)", "INSERT INTO t VALUES (1)":
            database.execute(statement)
            found.append((tmp_path / "db").read_bytes())
    return found


def test_a_database_whose_log_has_changed_since_conflicts_as_a_whole(tree, databases):
    tree.write(b"/db", databases[0])
    with activity(tree) as by:
        tree.write(b"/db", databases[1])
    tree.write(b"/db-wal", b"")  # What a reader leaves.
    assert conflicts(tree, by) == []
    tree.write(b"/db-wal", b"later rows")
    assert conflicts(tree, by) == [b"/db"]
    undo(tree, by, markers=True)
    assert texts(tree) == {
        b"/db": databases[1],
        b"/db-wal": b"later rows",
        b"/db~undo": databases[0],
    }


def test_a_log_is_never_put_back_beside_a_database_that_went_on(tree, databases):
    tree.write(b"/db", databases[0])
    tree.write(b"/db-wal", b"old rows")
    with activity(tree) as by:
        tree.write(b"/db-wal", b"old rows, new rows")
    assert conflicts(tree, by, b"/db") == [] and plan(tree, by, b"/db").changes()
    tree.write(b"/db", databases[1])
    assert conflicts(tree, by) == [b"/db"]
