import errno
import stat

import pytest

from bvfs.catalog.rows import PAGE_ROWS
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NOW, ROOT, new_id
from bvfs.model.operations import Make
from bvfs.namespace import paths


@pytest.fixture
def linked(tree):
    tree.mkdir(b"/a")
    tree.mkdir(b"/a/b")
    tree.write(b"/a/b/file", b"")
    targets = {b"/deep": b"a/b", b"/loop": b"loop", b"/out": b"/etc", b"/a/up": b"../.."}
    for path, target in targets.items():
        tree.make(path, stat.S_IFLNK | 0o777, target=target)
    return tree


@pytest.mark.parametrize(
    ("path", "follow", "expected"),
    [
        (b"", False, b"/"),
        (b"a//./b/", False, b"/a/b"),
        (b"/deep", False, b"/deep"),
        (b"/deep", True, b"/a/b"),
        (b"/deep/file", False, b"/a/b/file"),
        (b"/deep/..", False, b"/a"),
        (b"/deep/gone/too", False, b"/a/b/gone/too"),
    ],
)
def test_a_canonical_path_has_no_dots_or_links(linked, path, follow, expected):
    assert paths.canonical(linked.rows, path, follow=follow) == expected


@pytest.mark.parametrize(
    ("path", "code"),
    [(b"/..", "EINVAL"), (b"/out/x", "EINVAL"), (b"/a/up/x", "EINVAL"), (b"/loop/x", "ELOOP")],
)
def test_a_path_that_leaves_the_vault_or_loops_is_refused(linked, path, code):
    with pytest.raises(BvfsError) as refused:
        paths.canonical(linked.rows, path)
    assert errno.errorcode[refused.value.errno] == code


def test_paths_follow_a_renamed_folder_and_keep_their_past(linked):
    node, before = linked.node(b"/a/b/file").id, linked.rows.head()
    linked.move(b"/a", b"/z")
    assert paths.path_of(linked.rows, node) == b"/z/b/file"
    assert paths.path_of(linked.rows, node, before) == b"/a/b/file"
    linked.remove(b"/z/b/file")
    assert paths.path_of(linked.rows, node) is None


def test_a_walk_gives_each_folder_just_before_its_contents(linked):
    found = [path for path, _ in paths.walk(linked.rows, linked.node(b"/a"))]
    assert found == [b"", b"b", b"b/file", b"up"]


def test_a_folder_of_several_pages_is_listed_whole(tree):
    names = [b"%05d" % number for number in range(2 * PAGE_ROWS)]
    head = tree.apply(Make(tree.now(), new_id(), ROOT, name, stat.S_IFREG, 0, 0) for name in names)
    for seq in NOW, head:
        assert [name for name, _ in paths.children(tree.rows, ROOT, seq)] == names


@pytest.mark.parametrize("path", [b"/", b"/gone/x", b"/a/b/file/x"])
def test_only_a_name_in_a_folder_has_a_place(linked, path):
    with pytest.raises(BvfsError):
        paths.place(linked.rows, path)
