import stat

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.ids import NOW
from bvfs.model.operations import SetAttrs, SetXattr
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import destination, plan_copy
from bvfs.namespace.plans.states import User, state_of

ROOT_USER = User(0, 0)


@pytest.fixture(autouse=True)
def filled(tree):
    tree.mkdir(b"/a")
    tree.make(b"/a/sub", stat.S_IFDIR | 0o2750, xattrs=((b"user.a", b"1"),))
    tree.write(b"/a/sub/file", b"bytes")
    tree.apply([SetAttrs(tree.now(), tree.node(b"/a/sub/file").id, 0o4755, 7, 8, -5, 6)])
    tree.link(b"/a/sub/file", b"/a/twin")
    tree.make(b"/a/link", stat.S_IFLNK | 0o777, target=b"sub")
    tree.make(b"/a/null", stat.S_IFCHR | 0o666, rdev=259)
    yield
    assert tree.check() == []


def copy(tree, source, target, user=ROOT_USER):
    tree.apply(plan_copy(tree.rows, tree.rows.head(), source, target, user, tree.now()))


def picture(tree, top):
    nodes = paths.walk(tree.rows, tree.node(top))
    return {path: (state_of(tree.rows, node, NOW), node.links) for path, node in nodes}


def test_byte_free_a_copy_keeps_what_cp_keeps(tree):
    stored = tree.pack.length
    copy(tree, b"/a", b"/b")
    assert picture(tree, b"/b") == picture(tree, b"/a")
    assert tree.node(b"/b/twin").id == tree.node(b"/b/sub/file").id != tree.node(b"/a/twin").id
    assert tree.pack.length == stored


def test_copying_again_makes_versions_of_only_what_changed(tree):
    copy(tree, b"/a", b"/b")
    node = tree.node(b"/b/twin")
    copy(tree, b"/a", b"/b")
    assert node.version == 1
    tree.write(b"/a/twin", b"newer")
    tree.remove(b"/a/link")
    tree.write(b"/a/link", b"a file now")
    copy(tree, b"/a", b"/b")
    assert (tree.node(b"/b/twin").id, node.version) == (node.id, 2)
    assert picture(tree, b"/b") == picture(tree, b"/a")


def test_a_copy_leaves_the_other_files_and_attributes_of_its_target(tree):
    tree.mkdir(b"/b")
    tree.write(b"/b/mine", b"mine")
    tree.apply([SetXattr(tree.now(), tree.node(b"/b").id, b"user.mine", b"")])
    copy(tree, b"/a/sub", b"/b")
    assert tree.read(b"/b/mine") == b"mine"
    assert tree.rows.xattrs(tree.node(b"/b")).keys() == {b"user.a", b"user.mine"}


def test_two_files_that_land_on_hard_links_stay_two_files(tree):
    copy(tree, b"/a", b"/b")
    tree.remove(b"/a/twin")
    tree.write(b"/a/twin", b"apart")
    copy(tree, b"/a", b"/b")
    assert (tree.read(b"/b/sub/file"), tree.read(b"/b/twin")) == (b"bytes", b"apart")


def test_only_root_keeps_other_owners_and_their_set_id_bits(tree):
    copy(tree, b"/a/twin", b"/b", User(1000, 1000, frozenset({8})))
    node = tree.node(b"/b")
    assert (node.uid, node.gid, stat.S_IMODE(node.mode)) == (1000, 8, 0o755)


@pytest.mark.parametrize(
    ("source", "target", "cause"),
    [
        (b"/a", b"/a/sub/a", "inside itself"),
        (b"/", b"/b", "inside itself"),
        (b"/a/twin", b"/a/sub/file", "same file"),
        (b"/a/sub", b"/a/twin", "Not a directory"),
        (b"/a/twin", b"/a/sub", "Is a directory"),
        (b"/a/twin", b"/gone/b", "No such file"),
        (b"/a/twin", b"/.bvfs", "reserved"),
    ],
)
def test_a_wrong_copy_is_refused_before_it_starts(tree, source, target, cause):
    with pytest.raises(BvfsError, match=cause):
        plan_copy(tree.rows, tree.rows.head(), source, target, ROOT_USER, 0)


@pytest.mark.parametrize(
    ("target", "name", "expected"),
    [
        (b"/a", b"x", b"/a/x"),
        (b"/a", None, b"/a"),
        (b"/a/link", b"x", b"/a/sub/x"),
        (b"/a/twin", b"x", b"/a/twin"),
        (b"/new", b"x", b"/new"),
    ],
)
def test_a_source_lands_inside_a_folder_and_on_anything_else(tree, target, name, expected):
    assert destination(tree.rows, NOW, target, name) == expected
