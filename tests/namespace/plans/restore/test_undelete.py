import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.units import MINUTE, SECOND
from bvfs.namespace import paths
from bvfs.namespace.plans.restore import undelete
from bvfs.namespace.scratch import Scratch

TREE = [b"/d/a", b"/d/sub/b", b"/d/sub/c", b"/d/sub", b"/d/z", b"/d"]


@pytest.fixture
def tree(tree):
    tree.tick = SECOND // 100
    tree.mkdir(b"/d")
    tree.mkdir(b"/d/sub")
    for path in (b"/d/a", b"/d/sub/b", b"/d/sub/c", b"/d/z", b"/d/old"):
        tree.write(path, path)
    return tree


def run(tree, path, cut=None):
    plan, _ = undelete.plan(tree.rows, path, Scratch(tree.rows).skip_below(path), tree.now())
    tree.apply(plan.operations[:cut])


def present(tree):
    return {b"/" + path for path, _ in paths.walk(tree.rows, tree.node(b"/")) if path}


@pytest.mark.parametrize(
    ("processes", "pause"),
    [([2] * 6, 0), ([2, 3, 2, 3, 2, 3], 0), ([2, 3, 4, 5, 6, 7], MINUTE), ([1] * 6, SECOND)],
    ids=["rm -r", "threads", "find -exec", "one program, later"],
)
def test_a_folder_returns_without_what_was_deleted_before(tree, processes, pause):
    before = tree.remove(b"/d/old", process=1)
    tree.time += pause
    for path, process in zip(TREE, processes, strict=True):
        tree.remove(path, process)
    run(tree, b"/d")
    assert present(tree) == set(TREE)
    assert tree.node(b"/d/sub").mtime == tree.node(b"/d/sub", before).mtime
    assert tree.node(b"/d").mtime == tree.node(b"/d", before).mtime


@pytest.mark.parametrize("cut", range(1, 7))
def test_an_undelete_that_was_cut_short_is_finished_by_the_next(tree, cut):
    tree.remove(b"/d/old", process=1)
    for path in TREE:
        tree.remove(path, 2)
    run(tree, b"/d", cut)
    run(tree, b"/d")
    assert present(tree) == set(TREE)


def test_a_save_sealed_during_the_removal_is_kept(tree):
    tree.remove(b"/d/old", 2)
    tree.write(b"/d/a", b"last words")
    for path in TREE:
        tree.remove(path, 2)
    run(tree, b"/d")
    assert (tree.read(b"/d/a"), tree.read(b"/d/old")) == (b"last words", b"/d/old")


def test_an_emptied_folder_is_filled_and_keeps_what_is_new(tree):
    tree.remove(b"/d/old", process=1)
    for path in TREE[:-1]:
        tree.remove(path, 2)
    tree.write(b"/d/a", b"new")
    run(tree, b"/d")
    assert (present(tree), tree.read(b"/d/a")) == (set(TREE), b"new")


def test_a_loop_that_ran_rm_for_each_file_is_one_removal(tree):
    tree.write(b"/d/older", b"")
    for path in (b"/d/older", b"/d/old"):
        tree.remove(path, process=1)
    for process, path in enumerate([b"/d/a", b"/d/sub/b", b"/d/sub/c", b"/d/z"], 2):
        tree.remove(path, process)
    run(tree, b"/d")
    assert present(tree) == set(TREE)


def test_hard_links_return_as_links(tree):
    tree.link(b"/d/a", b"/d/twin")
    for path in [b"/d/old", b"/d/twin", *TREE]:
        tree.remove(path, 2)
    run(tree, b"/d")
    assert tree.node(b"/d/twin").id == tree.node(b"/d/a").id


@pytest.mark.parametrize(
    ("path", "cause"),
    [(b"/d/a", "not deleted"), (b"/d", "nor is"), (b"/no", "never"), (b"/d/z", "it is now /d/y")],
)
def test_what_is_not_deleted_is_refused(tree, path, cause):
    tree.move(b"/d/z", b"/d/y")
    with pytest.raises(BvfsError, match=cause):
        run(tree, path)


def test_a_large_removal_that_stalled_is_still_one(tree):
    many = [b"/d/%d" % number for number in range(200)]
    for path in many:
        tree.write(path, b"")
    tree.remove(b"/d/old", process=1)
    for path in many + TREE:
        tree.time += 10 * SECOND * (path == TREE[0])
        tree.remove(path, 2)
    run(tree, b"/d")
    assert present(tree) == {*many, *TREE}
