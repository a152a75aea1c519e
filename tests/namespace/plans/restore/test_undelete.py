import pytest

from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.units import MINUTE, SECOND
from bvfs.namespace import paths
from bvfs.namespace.plans.restore import undelete
from bvfs.namespace.scratch import Scratch

TREE = [b"/d/a", b"/d/sub/b", b"/d/sub/c", b"/d/sub", b"/d/z", b"/d"]


@pytest.fixture(params=["rm", ""], ids=["activities", "from 0.1.0"])
def tree(tree, request):
    """Its `remove` takes the process, and the command if that has several.

    In the past of 0.1.0, only a pause begins another activity.
    """
    remove, latest, burst = tree.remove, 0, 0

    def remove_by(path, process=0, command=None):
        nonlocal latest, burst
        paused, latest = tree.time - latest > 2 * SECOND, tree.time
        burst = tree.time if paused else burst
        activity = burst + ((command or process) if request.param else 0)
        tree.by = Activity(activity, "tester", request.param)
        return remove(path, process)

    tree.remove = remove_by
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
    ("processes", "command", "pause"),
    [
        ([2] * 6, None, 0),
        ([2, 3, 2, 3, 2, 3], None, 0),
        ([2, 3, 4, 5, 6, 7], 2, MINUTE),
        ([1] * 6, None, 3 * SECOND),
    ],
    ids=["rm -r", "two at once", "find -exec", "one program, later"],
)
def test_a_folder_returns_without_what_was_deleted_before(tree, processes, command, pause):
    before = tree.remove(b"/d/old", process=1)
    tree.time += pause
    for path, process in zip(TREE, processes, strict=True):
        tree.remove(path, process, command)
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
        tree.remove(path, process, command=2)
    run(tree, b"/d")
    assert present(tree) == set(TREE)


@pytest.mark.parametrize("tree", ["rm"], indirect=True)
def test_an_activity_is_one_removal_whatever_its_processes_and_pauses(tree):
    tree.remove(b"/d/old", process=1)
    for path, process in zip(TREE, [2, 2, 3, 3, 4, 4], strict=True):
        tree.time += SECOND
        tree.remove(path, process, command=2)
    run(tree, b"/d")
    assert present(tree) == set(TREE)


def test_a_folder_that_was_emptied_and_then_removed_returns_full(tree):
    tree.remove(b"/d/old", process=1)
    for path in TREE:
        tree.remove(path, 3 if path == b"/d" else 2)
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


def test_a_scripts_earlier_rm_is_no_part_of_its_rm_of_the_whole_folder(tree):
    tree.remove(b"/d/old", process=1, command=2)
    for path in TREE:
        tree.remove(path, process=2, command=2)
    run(tree, b"/d")
    assert present(tree) == set(TREE)
