import ctypes
import gc
import os
from contextlib import closing

import pytest

from bvfs.catalog.spill import DiskCounts
from bvfs.model.ids import ROOT
from bvfs.mount import listings
from bvfs.mount.listings import ViewListing
from bvfs.views.history import History
from bvfs.views.past import Past, TrashView
from bvfs.views.shortcuts import Shortcuts
from bvfs.views.view import View

libc = ctypes.CDLL(None)
libc.opendir.restype = ctypes.c_void_p
libc.telldir.restype = ctypes.c_long


class Entry(ctypes.Structure):
    _fields_ = (
        ("inode", ctypes.c_uint64),
        ("offset", ctypes.c_int64),
        ("length", ctypes.c_ushort),
        ("type", ctypes.c_ubyte),
        ("name", ctypes.c_char * 256),
    )


libc.readdir64.restype = ctypes.POINTER(Entry)


class Listing:
    def __init__(self, path):
        self.stream = ctypes.c_void_p(libc.opendir(bytes(path)))
        assert self.stream

    def __iter__(self):
        while entry := libc.readdir64(self.stream):
            yield entry.contents.name, entry.contents.inode, entry.contents.type

    def names(self):
        return [name for name, _, _ in self]

    def close(self):
        libc.closedir(self.stream)


@pytest.fixture
def names(mount):
    """More names than fit in one reply."""
    made = [f"{number * 7919 % 700:03}-{'n' * 100}" for number in range(700)]
    for name in made:
        (mount.path / name).touch()
    return sorted([b".", b"..", *map(os.fsencode, made)])


def test_a_listing_gives_dots_inode_numbers_and_types(mount):
    folder = mount.path / "old/folder"
    (folder / "inner").mkdir(parents=True)
    (folder / "file").touch()
    (folder / "link").symlink_to("file")
    os.mkfifo(folder / "fifo")
    (mount.path / "new").mkdir()
    folder = folder.rename(mount.path / "new/folder")
    names = (b".", b"..", b"fifo", b"file", b"inner", b"link")
    facts = {name: os.lstat(os.path.join(bytes(folder), name)) for name in names}
    with closing(Listing(folder)) as listing:
        assert sorted(listing) == [(n, s.st_ino, s.st_mode >> 12) for n, s in facts.items()]


def test_seekdir_returns_to_where_telldir_was(mount, names):
    with closing(Listing(mount.path)) as listing:
        places = [(name, libc.telldir(listing.stream)) for name, _, _ in listing]
        order = [name for name, _ in places]
        assert sorted(order) == names
        for index in (500, 0, 1, 2, 350, len(places) - 1, 100):
            libc.seekdir(listing.stream, ctypes.c_long(places[index][1]))
            assert listing.names() == order[index + 1 :]


def test_rewinddir_shows_the_folder_as_it_has_become(mount, names):
    with closing(Listing(mount.path)) as listing:
        assert sorted(listing.names()) == names
        (mount.path / os.fsdecode(names.pop())).unlink()
        (mount.path / "added").touch()
        libc.rewinddir(listing.stream)
        assert sorted(listing.names()) == [*names, b"added"]


def test_a_listing_gives_each_untouched_name_once_while_others_come_and_go(mount, names):
    seen = []
    with closing(Listing(mount.path)) as listing:
        for name, _, _ in listing:
            if name in names:
                seen.append(name)
            if name in names[2::2]:
                (mount.path / os.fsdecode(name)).unlink()
                (mount.path / f"{len(seen):03}-new").touch()
    assert sorted(seen) == names


@pytest.fixture(params=["past", "history", "trash", "shortcuts"])
def view(request, tree, monkeypatch):
    """A folder of 50 entries, in pages of 4."""
    monkeypatch.setattr(listings, "_PAGE_ENTRIES", 4)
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
