import gc
import os

import pytest

from bvfs.catalog.spill.disk_counts import DiskCounts
from bvfs.model.ids import ROOT
from bvfs.mount import view_listings
from bvfs.mount.view_listings import ViewListing
from bvfs.views.history import History
from bvfs.views.moments import Past
from bvfs.views.shortcuts import Shortcuts
from bvfs.views.trash import TrashView
from bvfs.views.view import View


@pytest.fixture(params=["past", "history", "trash", "shortcuts"])
def view(request, tree, monkeypatch):
    """A folder of 50 entries, in pages of 4."""
    monkeypatch.setattr(view_listings, "_PAGE_ENTRIES", 4)
    names, root = [b"%02d" % number for number in range(50)], tree.node(b"/")
    for name in names:
        tree.write(b"/" + name, b"x")
    seq = tree.rows.head()
    for name in names if request.param == "trash" else names[::3]:
        tree.remove(b"/" + name)
    (shortcuts := Shortcuts(root, "found")).found = dict(zip(names, names, strict=True))
    return {
        "past": Past(root, seq, "tree"),
        "history": History(ROOT, b"", root),
        "trash": TrashView(ROOT, b"", 0),
        "shortcuts": shortcuts,
    }[request.param]


@pytest.mark.parametrize("disk_is_full", [False, True])
def test_a_listing_goes_on_from_any_offset(tree, view, monkeypatch, disk_is_full):
    if disk_is_full:
        monkeypatch.setattr(DiskCounts, "add", lambda *_: False)
    entries = [(b".", view), (b"..", view), *view.children(tree.rows)]
    wanted = [(offset, name, each.node) for offset, (name, each) in enumerate(entries, 1)]
    assert [name for name, _ in entries[2:]] == [b"%02d" % number for number in range(50)]
    listing = ViewListing(view, tree.rows)
    for offset in 0, 51, 3, 4, 5, 52, 53, 1000, 17:
        assert [(*at, each.node) for *at, each in listing.entries(offset)] == wanted[offset:]


def test_only_two_pages_stay_in_memory(tree, view):
    def views():
        return sum(issubclass(type(each), View) for each in gc.get_objects())

    before, listing = views(), ViewListing(view, tree.rows)
    assert sum(1 for _ in listing.entries(0)) == 52
    assert views() - before <= 8


def test_a_mount_lists_long_folders_of_the_past(mount):
    mount.shell("mkdir d; cd d; seq 1100 | xargs touch; bvfs snapshot create s; rm *")
    for folder in "snapshots/s", "history", "trash":
        found = list(os.scandir(mount.path / "d/.bvfs" / folder))
        assert sorted(int(entry.name) for entry in found) == list(range(1, 1101))
        assert found[-1].stat().st_ino == found[-1].inode()
    assert os.listdir(mount.path / "d/.bvfs/history/999") == ["1"]
