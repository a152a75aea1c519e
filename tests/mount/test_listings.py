import ctypes
import os
from contextlib import closing

import pytest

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
