import pytest

from bvfs.namespace.history import trash
from bvfs.namespace.scratch import Scratch
from tests.namespace.plans.test_pruning import TAG
from tests.saves import SAVES, kept_backup


def listed(tree, top=b"/"):
    return sorted(i.path for i in trash.below(tree.rows, top, Scratch(tree.rows).skip_below(top)))


@pytest.mark.parametrize("save", [save for save in SAVES if save is not kept_backup])
def test_saving_puts_nothing_in_the_trash_and_deleting_one_thing(tree, save):
    tree.write(b"/f", b"1")
    save(tree, b"/f", b"2")
    save(tree, b"/f", b"3")
    assert listed(tree) == []
    tree.remove(b"/f")
    assert listed(tree) == [b"f"]
    assert listed(tree, b"/f") == [b""]


def test_deleted_files_lie_in_their_old_folders_and_move_with_them(tree):
    for name in (b"first", b"second"):
        tree.mkdir(b"/d")
        tree.write(b"/d/" + name, name)
        tree.remove(b"/d/" + name)
        tree.remove(b"/d") if name == b"first" else tree.move(b"/d", b"/e")
    assert listed(tree) == [b"d/first", b"e/second"]
    assert listed(tree, b"/d") == [b"first"]


def test_a_file_is_listed_under_its_last_name_once_no_link_is_left(tree):
    tree.write(b"/a", b"1")
    tree.move(b"/a", b"/b")
    tree.link(b"/b", b"/c")
    tree.remove(b"/b")
    assert listed(tree) == []
    tree.remove(b"/c")
    assert listed(tree) == [b"b", b"c"]


def test_a_rotated_log_with_later_lines_is_in_the_trash(tree):
    tree.write(b"/log", b"1")
    tree.move(b"/log", b"/log.1")
    tree.write(b"/log", b"2")
    tree.write(b"/log.1", b"1 and more")
    tree.remove(b"/log.1")
    assert listed(tree) == [b"log.1"]


def test_a_deleted_cache_folder_is_still_scratch(tree):
    tree.mkdir(b"/target")
    files = b"/target/CACHEDIR.TAG", b"/target/big"
    for path in files:
        tree.write(path, TAG)
    for path in files:
        tree.remove(path)
    tree.remove(b"/target")
    assert listed(tree) == []
    assert len(list(trash.below(tree.rows, b"/"))) == 2
