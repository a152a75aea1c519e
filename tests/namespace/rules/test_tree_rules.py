import errno
import stat

import pytest

from bvfs.model import limits
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Link, Make, Rename, Save, SetAttrs, SetXattr, Unlink, decode
from bvfs.model.records import EMPTY
from bvfs.namespace import paths
from tests.catalogs import Tree

FILE = stat.S_IFREG | 0o644


class Ids:
    def __init__(self, tree):
        for name in b"/full", b"/full/inner", b"/empty", b"/dead":
            tree.mkdir(name)
        tree.write(b"/file", b"bytes")
        for path, node in paths.walk(tree.rows, tree.node(b"/")):
            setattr(self, path.split(b"/")[-1].decode() or "top", node.id)
        tree.remove(b"/dead")


def make(parent, name, **fields):
    return Make(0, new_id(), parent, name, FILE, 0, 0, **fields)


REFUSALS = [
    ("EEXIST", lambda n: make(ROOT, b"file")),
    ("EEXIST", lambda n: Link(0, n.file, ROOT, b"empty")),
    ("EEXIST", lambda n: Rename(0, n.file, ROOT, b"file", ROOT, b"empty")),
    ("ENOTDIR", lambda n: make(n.file, b"x")),
    ("ENOTDIR", lambda n: Rename(0, n.empty, ROOT, b"empty", ROOT, b"file", n.file)),
    ("EISDIR", lambda n: Rename(0, n.file, ROOT, b"file", ROOT, b"empty", n.empty)),
    ("EISDIR", lambda n: Save(0, n.empty, 0, EMPTY, None)),
    ("ENOENT", lambda n: make(n.dead, b"x")),
    ("ENOENT", lambda n: Unlink(0, n.file, ROOT, b"other")),
    ("ENOTEMPTY", lambda n: Unlink(0, n.full, ROOT, b"full")),
    ("ENOTEMPTY", lambda n: Rename(0, n.empty, ROOT, b"empty", ROOT, b"full", n.full)),
    ("EINVAL", lambda n: Rename(0, n.full, ROOT, b"full", n.inner, b"x")),
    ("EINVAL", lambda n: Rename(0, n.inner, n.full, b"inner", ROOT, b"full", n.full, True)),
    ("EINVAL", lambda n: make(ROOT, b"..")),
    ("EINVAL", lambda n: make(ROOT, b"a/b")),
    ("EINVAL", lambda n: SetXattr(0, n.file, b"user.", b"")),
    ("EPERM", lambda n: make(ROOT, limits.VIEW_NAME)),
    ("EPERM", lambda n: Link(0, n.empty, ROOT, b"x")),
    ("ENAMETOOLONG", lambda n: make(ROOT, b"x" * 256)),
    ("ENAMETOOLONG", lambda n: make(ROOT, b"x", target=b"x" * 4096)),
    ("ESTALE", lambda n: Unlink(0, n.empty, ROOT, b"file")),
    ("ESTALE", lambda n: Save(0, n.file, 0, EMPTY, None)),
    ("ENODATA", lambda n: SetXattr(0, n.file, b"user.none", None)),
    ("ENOTSUP", lambda n: SetXattr(0, n.file, b"other.a", b"")),
    ("ERANGE", lambda n: SetXattr(0, n.file, b"user." + b"x" * 251, b"")),
    ("E2BIG", lambda n: make(ROOT, b"x", xattrs=((b"user.a", bytes(65537)),))),
]


@pytest.mark.parametrize(("code", "operation"), REFUSALS)
def test_a_wrong_operation_gets_the_errno_of_linux_and_changes_nothing(tree, code, operation):
    operation = operation(Ids(tree))
    before = tree.rows.head(), repr(list(paths.walk(tree.rows, tree.node(b"/"))))
    with pytest.raises(BvfsError) as refused:
        tree.apply([operation])
    assert refused.value.errno == getattr(errno, code)
    assert (tree.rows.head(), repr(list(paths.walk(tree.rows, tree.node(b"/"))))) == before
    assert tree.check() == []


def test_an_exchange_of_a_file_and_a_folder_moves_the_link_counts(tree):
    n = Ids(tree)
    tree.apply([Rename(tree.now(), n.file, ROOT, b"file", n.full, b"inner", n.inner, True)])
    assert (tree.node(b"/file").id, tree.read(b"/full/inner")) == (n.inner, b"bytes")
    assert (tree.node(b"/").links, tree.node(b"/full").links) == (5, 2)
    assert tree.check() == []


def test_a_rename_onto_another_name_of_the_same_file_keeps_both(tree):
    tree.write(b"/a", b"bytes")
    tree.link(b"/a", b"/b")
    tree.move(b"/a", b"/b")
    assert tree.node(b"/a").links == tree.node(b"/b").links == 2


def test_what_a_rename_replaces_stays_in_the_past_and_can_be_linked_again(tree):
    tree.write(b"/a", b"old")
    old, before = tree.node(b"/a").id, tree.write(b"/b", b"new")
    tree.move(b"/b", b"/a")
    assert (tree.read(b"/a"), tree.read(b"/a", before)) == (b"new", b"old")
    tree.apply([Link(tree.now(), old, ROOT, b"back")])
    assert tree.read(b"/back") == b"old"
    assert tree.check() == []


def test_a_change_of_names_touches_the_folder_and_only_the_ctime_of_the_file(tree):
    tree.write(b"/a", b"bytes")
    written = tree.time
    tree.move(b"/a", b"/b")
    assert (tree.node(b"/b").mtime, tree.node(b"/b").ctime) == (written, tree.time)
    assert (tree.node(b"/").mtime, tree.node(b"/").ctime) == (tree.time, tree.time)


def test_ordered_the_journals_time_never_goes_back_with_the_clock(tree):
    seq = tree.apply([SetAttrs(5, ROOT, mode=0o700)])
    assert tree.rows.change(seq).time == tree.rows.change(seq - 1).time
    assert tree.node(b"/").ctime == 5


def test_replaying_the_journal_gives_the_same_rows(tree, tmp_path):
    Ids(tree)
    tree.move(b"/file", b"/full/file")
    (tmp_path / "replay").mkdir()
    replay = Tree(tmp_path / "replay")
    for change in tree.rows.changes(1):
        replay.apply([decode(change.operation)])
    for table in "node", "entry", "version", "change":
        sql = f"SELECT * FROM {table}"
        assert replay.rows.query(sql) == tree.rows.query(sql)
    replay.close()
