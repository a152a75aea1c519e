import ctypes
import gc
import os
import signal
import subprocess
import sys
from contextlib import closing
from itertools import islice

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


def is_listed_while_stopped(mount, script):
    """Whether a folder that is open is read with no request."""
    folder = os.open(mount.path / "d", os.O_RDONLY)
    os.kill(mount.daemon.pid, signal.SIGSTOP)
    try:
        command = [sys.executable, "-ISc", f"import os; fd = {folder}; {script}"]
        with subprocess.Popen(command, pass_fds=[folder]) as reader:
            try:
                return reader.wait(20) == 0
            finally:
                os.kill(mount.daemon.pid, signal.SIGCONT)
    finally:
        os.close(folder)


def test_a_second_listing_and_its_attributes_come_from_the_kernel(mount):
    mount.shell("mkdir d; cd d; seq 300 | xargs touch")
    mount.remount()
    os.listdir(mount.path / "d")
    stat = "os.access(name, os.F_OK, dir_fd=fd) and os.stat(name, dir_fd=fd)"
    listed = "libc.getdents64(fd, ctypes.create_string_buffer(1 << 16), 1 << 16)"
    mount.shell("test -e d/1; stat d")
    script = f"import ctypes; libc = ctypes.CDLL(None); assert {listed} > 300 * 20; "
    assert is_listed_while_stopped(mount, script + f"name = '299'; assert {stat}")


def test_a_cached_listing_follows_commands_and_undo(mount):
    def listed():
        first, second = (sorted(os.listdir(mount.path / "d")) for _ in range(2))
        assert first == second
        return second

    mount.shell("mkdir -p d/sub e; touch d/a; bvfs snapshot create s")
    assert listed() == ["a", "sub"]
    mount.shell("bvfs cp d/a d/b")
    assert listed() == ["a", "b", "sub"]
    mount.shell("bvfs undo")
    assert listed() == ["a", "sub"]
    os.listdir(mount.path / "d/sub")
    mount.shell("mv d/sub e; rm d/a")
    assert listed() == []
    with closing(Listing(mount.path / "e/sub")) as listing:
        assert {name: inode for name, inode, _ in listing}[b".."] == (
            mount.path / "e"
        ).stat().st_ino
    mount.shell("bvfs restore d --at s")
    assert listed() == ["a", "sub"]


def test_an_open_folder_can_be_listed_once_it_is_one_with_another_devices(network, mount_replica):
    one, two = mount_replica("one"), mount_replica("two", url=network.url)
    network.go_offline()
    for mount in one, two:
        mount.shell(f"mkdir d; touch d/{mount.path.name}")
    one.sync()
    with closing(Listing(two.path / "d")) as listing:
        network.heal()
        two.sync()
        assert sorted(name for name, _, _ in listing) == [b".", b"..", b"one", b"two"]


def test_a_cached_listing_follows_another_device(mount_replica):
    one, two = mount_replica("one"), mount_replica("two")
    for step in range(3):
        for mount, name in (one, f"one{step}"), (two, f"two{step}"):
            mount.shell(f"mkdir -p d; touch d/{name}; rm -f d/{name[:3]}{step - 1}; ls d d")
        for mount in one, two, one:
            mount.sync()
        assert one.shell("ls d") == two.shell("ls d") == f"one{step}\ntwo{step}\n"


@pytest.mark.parametrize("cached", [False, True])
def test_a_listing_goes_on_after_another_has_refilled_the_cache(mount, names, cached):
    if cached:
        os.listdir(mount.path)
    with closing(Listing(mount.path)) as listing:
        seen = [name for name, _, _ in islice(listing, 300)]
        # Up to and past the last name that the C library has fetched.
        for name in names[2:600]:
            (mount.path / os.fsdecode(name)).unlink()
        assert len(os.listdir(mount.path)) == len(names[600:])
        seen += listing.names()
    assert len(set(seen)) == len(seen) and set(seen) >= set(names[600:])


def test_a_listing_has_a_name_that_came_while_an_older_one_was_under_way(mount, names):
    with closing(Listing(mount.path)) as older:
        list(islice(older, 500))
        (mount.path / "400-new").touch()
        with closing(Listing(mount.path)) as newer:
            seen = [name for name, _, _ in islice(newer, 3)]
            older.names()
            assert sorted(seen + newer.names()) == sorted([*names, b"400-new"])
