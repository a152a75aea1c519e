import pytest

from bvfs.model.operations import SetAttrs
from bvfs.namespace.history.diff import Comparison, Side
from bvfs.namespace.scratch import Scratch
from tests.namespace.plans.test_pruning import TAG


def diff(tree, then, top=b"/", **options):
    now = tree.rows.head()
    sides = Side(tree.node(top, then), then), Side(tree.node(top, now), now)
    found = Comparison(tree.rows, *sides).differences(**options)
    return {(d.kind, *dict.fromkeys([d.old_path, d.path])) for d in found}


def test_each_kind_of_difference(tree):
    tree.mkdir(b"/d")
    for name in b"same edited gone moved copied mode back d/inner".split():
        then = tree.write(b"/" + name, name)
    tree.write(b"/edited", b"other")
    tree.remove(b"/gone")
    tree.move(b"/moved", b"/arrived")
    tree.write(b"/copy", b"copied")
    tree.remove(b"/copied")
    tree.apply([SetAttrs(tree.now(), tree.node(b"/mode").id, mode=0o755)])
    tree.apply([SetAttrs(tree.now(), tree.node(b"/same").id, mtime=5)])
    tree.remove(b"/back")
    tree.write(b"/back", b"back")
    tree.move(b"/d", b"/e")
    tree.write(b"/e/new", b"new")
    assert diff(tree, then) == {
        ("modified", b"edited"),
        ("modified", b"mode"),
        ("deleted", b"gone"),
        ("added", b"e/new"),
        ("renamed", b"moved", b"arrived"),
        ("renamed", b"copied", b"copy"),
        ("renamed", b"d/inner", b"e/inner"),
    }


def test_a_write_shows_under_each_hard_link(tree):
    tree.mkdir(b"/d")
    tree.write(b"/f", b"1")
    then = tree.link(b"/f", b"/d/g")
    tree.write(b"/f", b"2")
    assert diff(tree, then, b"/d") == {("modified", b"g")}


def test_the_cost_follows_the_changes_and_not_the_tree(tree, monkeypatch):
    for folder in range(20):
        tree.mkdir(b"/%d" % folder)
        for file in range(10):
            then = tree.write(b"/%d/%d" % (folder, file), b"x")
    tree.write(b"/7/7", b"y")
    read, query = [], tree.rows.query
    monkeypatch.setattr(tree.rows, "query", lambda *a: read.extend(found := query(*a)) or found)
    assert diff(tree, then) == {("modified", b"7/7")}
    assert len(read) < 25


@pytest.mark.parametrize(
    ("top", "seen"),
    [
        (b"/", {b"a.db-journal", b"a.db-wal", b"travel-journal", b"4913"}),
        (b"/node_modules", {b"f"}),
        (b"/.git", {b"f"}),
    ],
)
def test_scratch_and_git_are_skipped_unless_they_are_the_top(tree, top, seen):
    for folder in (b"/node_modules", b"/.git", b"/target"):
        tree.mkdir(folder)
    then = tree.write(b"/target/CACHEDIR.TAG", TAG)
    files = b"node_modules/f .git/f target/f .a.swp a.db-journal a.db-wal travel-journal 4913"
    for name in files.split():
        tree.write(b"/" + name, name)
    found = diff(tree, then, top, skip=Scratch(tree.rows).skip_below(top))
    assert {path for _, path in found} == seen
