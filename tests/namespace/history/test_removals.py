import pytest

from bvfs.catalog.deletions import Holdings
from bvfs.namespace.history import removals
from bvfs.namespace.scratch import Scratch, skip_nothing
from tests.saves import SAVES, kept_backup


def listed(tree, top=b"/"):
    skip = Scratch(tree.rows).skip_below(top)
    return [each.path for each in removals.newest_first(tree.rows, top, skip)]


@pytest.mark.parametrize("save", [save for save in SAVES if save is not kept_backup])
def test_saving_and_renaming_are_no_removals(tree, save):
    tree.write(b"/f", b"1")
    save(tree, b"/f", b"2")
    tree.move(b"/f", b"/g")
    assert listed(tree) == []
    tree.remove(b"/g")
    assert listed(tree) == [b"/g"]


def test_a_folder_is_one_item_with_what_its_activity_took(tree):
    for folder in (b"/d", b"/d/in", b"/d/in/empty", b"/d/.git", b"/e"):
        tree.mkdir(folder)
    for file in (b"/d/early", b"/d/a", b"/d/in/b", b"/d/.git/lock", b"/other"):
        tree.write(file, b"12")
    first = [b"/d/early", b"/d/.git/lock", b"/d/.git"]
    second = [b"/d/a", b"/other", b"/d/in/b", b"/d/in/empty", b"/d/in", b"/d", b"/e"]
    for activity, command in enumerate((first, second), 2):
        tree.by = tree.by._replace(id=activity)
        for path in command:
            tree.remove(path)
    assert listed(tree) == [b"/e", b"/d", b"/other", b"/d/early"]
    assert listed(tree, b"/d") == [b"/d", b"/d/early"]
    folder = next(removals.newest_first(tree.rows, b"/d"))
    assert folder.held == Holdings(files=2, folders=2, size=4)
    assert [each.path for each in removals.inside(tree.rows, folder)] == [b"/d/a", b"/d/in"]
    assert [each.path for each in removals.empty_folders(tree.rows, b"/", skip_nothing)] == [b"e"]


def test_more_items_than_one_query_fetches_are_each_listed_once(tree):
    names = [b"/d/%03d" % number for number in range(230)]
    tree.mkdir(b"/d")
    for name in names:
        tree.mkdir(name)
        tree.remove(name)
    assert listed(tree) == listed(tree, b"/d") == names[::-1]
    tree.remove(b"/d")
    (folder,) = removals.newest_first(tree.rows, b"/")
    assert [each.path for each in removals.inside(tree.rows, folder)] == names
