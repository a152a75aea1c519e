import pytest

from bvfs.catalog.tables import forks
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Merged
from bvfs.namespace import paths
from bvfs.namespace.plans.fork import enclosing_fork, plan_fork
from bvfs.namespace.plans.moves import plan_removal
from bvfs.namespace.plans.states import User


@pytest.fixture(autouse=True)
def origin(tree):
    tree.mkdir(b"/origin")
    tree.mkdir(b"/origin/sub")
    tree.write(b"/origin/sub/file", b"bytes")
    tree.link(b"/origin/sub/file", b"/origin/twin")
    yield
    assert tree.check() == []


def plan(tree, source=b"/origin", target=b"/try"):
    return plan_fork(tree.rows, tree.rows.head(), source, target, User(0, 0), tree.now())


def names(tree, top):
    return [path for path, _ in paths.walk(tree.rows, tree.node(top))]


def branch_after_saving(tree, path):
    tree.write(path, b"%d" % tree.time)
    return tree.rows.versions(tree.node(path).id)[-1].branch


def test_byte_free_a_fork_is_an_equal_tree_of_its_own(tree):
    stored = tree.pack.length
    tree.apply(plan(tree))
    assert names(tree, b"/try") == names(tree, b"/origin")
    assert tree.node(b"/try/sub").mtime == tree.node(b"/origin/sub").mtime
    assert tree.pack.length == stored
    tree.write(b"/try/twin", b"new")
    assert (tree.read(b"/try/sub/file"), tree.read(b"/origin/twin")) == (b"new", b"bytes")


def test_versions_carry_the_name_of_the_nearest_fork_that_holds_them(tree):
    tree.apply(plan(tree))
    tree.apply(plan(tree, b"/try/sub", b"/try/inner\xff"))
    assert tree.rows.versions(tree.node(b"/try/twin").id)[0].branch == "try"
    assert branch_after_saving(tree, b"/try/inner\xff/file") == "inner\\xff"
    assert branch_after_saving(tree, b"/origin/twin") is None
    tree.rows.reload()
    assert branch_after_saving(tree, b"/try/sub/new") == "try"
    tree.move(b"/try/sub", b"/out")
    assert branch_after_saving(tree, b"/out/new") is None


@pytest.mark.parametrize("target", [b"/try", b"/origin/try"])
@pytest.mark.parametrize("done", range(1, 9))
def test_a_fork_that_was_cut_short_is_absent_and_can_be_made_again(tree, target, done):
    before = names(tree, b"/origin")
    tree.apply(plan(tree, target=target)[:done])
    assert tree.node(target) is None
    assert forks.bases(tree.rows) == set()
    tree.apply(plan(tree, target=target))
    assert names(tree, target) == before
    assert not any(b"forking" in path for path in names(tree, b"/"))


def test_the_bases_of_forks_are_known_while_the_forks_exist(tree):
    point = tree.apply(plan(tree))
    assert enclosing_fork(tree.rows, b"/try/sub/gone").point == point
    assert enclosing_fork(tree.rows, b"/origin") is None
    tree.move(b"/try", b"/away")
    tree.move(b"/away", b"/try")
    later = tree.write(b"/try/twin", b"new")
    tree.apply([Merged(tree.now(), tree.node(b"/try").id, later, False)])
    assert {seq for _, seq in forks.bases(tree.rows)} == {point, later}
    tree.apply(plan_removal(tree.rows, tree.rows.head(), b"/try", tree.now(), 0))
    assert forks.bases(tree.rows) == set()


@pytest.mark.parametrize(
    ("source", "target", "cause"),
    [
        (b"/origin/twin", b"/try", "Not a directory"),
        (b"/gone", b"/try", "No such file"),
        (b"/origin", b"/origin/sub", "File exists"),
        (b"/origin", b"/gone/try", "No such file"),
        (b"/origin", b"/.bvfs", "reserved"),
        (b"/origin", b"/mine", "built under that name"),
    ],
)
def test_a_wrong_fork_is_refused(tree, source, target, cause):
    tree.write(b"/.forking-mine", b"a user's file")
    with pytest.raises(BvfsError, match=cause):
        plan(tree, source, target)
