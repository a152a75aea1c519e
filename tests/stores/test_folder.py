import errno
import os
import time

import pytest

from bvfs.stores.folder import FolderStore
from bvfs.stores.protocol import ObjectExists, StoreRefused, StoreUnavailable


@pytest.fixture
def store(tmp_path):
    return FolderStore(tmp_path / "new" / "store")


@pytest.fixture
def synced(monkeypatch):
    """The path of everything that is synced, in order."""
    paths, fsync = [], os.fsync

    def recording(fd):
        paths.append(os.readlink(f"/proc/self/fd/{fd}"))
        fsync(fd)

    monkeypatch.setattr(os, "fsync", recording)
    return paths


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_only_a_write_makes_the_folder_and_all_in_it_is_private(store):
    assert list(store.list("")) == []
    assert not store.root.exists()
    store.put("packs/ab/1", b"x")
    assert store.read("packs/ab/1") == b"x"
    for path in [store.root, *store.root.rglob("*")]:
        assert path.stat().st_mode & 0o777 == (0o700 if path.is_dir() else 0o600)


def test_a_put_syncs_the_bytes_then_their_name_and_every_new_folder(store, synced, tmp_path):
    store.put("packs/ab/1", b"x")
    assert synced[-2].endswith(".tmp")
    assert synced[-1] == str(store.root / "packs/ab")
    above = [tmp_path, store.root.parent, store.root, store.root / "packs"]
    assert set(map(str, above)) <= set(synced)


def test_adopting_moves_the_file_and_syncs_both_folders(store, synced, tmp_path):
    pack = tmp_path / "pack"
    pack.write_bytes(b"bytes")
    inode = pack.stat().st_ino
    store.adopt("packs/1", pack)
    assert not pack.exists()
    assert store.path("packs/1").stat().st_ino == inode
    assert store.path("packs/1").stat().st_mode & 0o777 == 0o600
    assert synced[-2:] == [str(store.root / "packs"), str(tmp_path)]


@pytest.mark.parametrize("code", [errno.EXDEV, errno.EPERM, errno.EEXIST])
def test_adopting_copies_where_it_cannot_link(store, tmp_path, monkeypatch, code):
    pack = tmp_path / "pack"
    pack.write_bytes(b"bytes")
    monkeypatch.setattr(os, "link", failing(code))
    store.adopt("packs/1", pack)
    assert not pack.exists()
    assert store.read("packs/1") == b"bytes"


def test_if_absent_holds_on_a_disk_without_hard_links(store, monkeypatch):
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    store.put("owner", b"first", if_absent=True)
    with pytest.raises(ObjectExists):
        store.put("owner", b"second", if_absent=True)
    assert store.read("owner") == b"first"


def test_an_unplugged_disk_is_unavailable_and_not_empty(store, tmp_path):
    store.put("a/b", b"x")
    store.root.rename(tmp_path / "away")
    for request in (
        lambda: store.read("a/b"),
        lambda: store.put("a/c", b""),
        lambda: store.delete("a/b"),
        lambda: list(store.list("")),
    ):
        with pytest.raises(StoreUnavailable, match="folder is gone"):
            request()
    assert not store.root.exists()


def test_a_full_disk_answers_enospc_and_leaves_nothing(store, monkeypatch):
    monkeypatch.setattr(os, "pwrite", failing(errno.ENOSPC))
    with pytest.raises(StoreUnavailable) as raised:
        store.put("a", b"x")
    assert raised.value.errno == errno.ENOSPC
    assert [path for path in store.root.rglob("*") if path.is_file()] == []


def test_a_root_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StoreRefused, match="Not a directory"):
        FolderStore(tmp_path / "file").put("a", b"x")


def test_what_a_crash_left_is_never_listed_and_is_aborted_once_old(store):
    store.put("a", b"x")
    (store.root / ".uploads" / ".left.tmp").write_bytes(b"half")
    assert [found.key for found in store.list("")] == ["a"]
    assert store.abort_uploads(time.time_ns() - 60 * 10**9) == 0
    assert store.abort_uploads(time.time_ns() + 10**9) == 1
    assert os.listdir(store.root / ".uploads") == []
