"""What every store promises, tried on a folder, MinIO and Azurite."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bvfs.stores.bucket import Tuning
from bvfs.stores.protocol import MissingObject, ObjectExists, ShortObject
from bvfs.stores.urls import open_store
from tests.mounts import MIB, noise
from tests.services import new_bucket

SMALL = Tuning(part_size=5 * MIB, page_size=3)


@pytest.fixture(params=["folder", "minio", "minio as gs", "azurite"])
def url(request, tmp_path, monkeypatch):
    if request.param == "folder":
        return (tmp_path / "vault").as_uri()
    server, _, scheme = request.param.partition(" as ")
    url = new_bucket(request.getfixturevalue(server), monkeypatch).url
    return scheme + url.removeprefix("s3") if scheme else url


@pytest.fixture
def store(url):
    return open_store(url, SMALL).inner


def keys(store, prefix=""):
    return sorted(found.key for found in store.list(prefix))


def test_a_new_store_is_empty_and_knows_its_url(store, url):
    assert keys(store) == []
    assert store.url == url
    assert store.abilities.local == url.startswith("file:")


def test_a_put_replaces_the_whole_object(store):
    for data in (noise(1, MIB + 1), b"short", b""):
        store.put("a/b.pack", data)
        assert store.read("a/b.pack") == data


@pytest.mark.parametrize("data", [b"", b"x", b"0123"])
def test_every_range_is_exact_or_is_reported_short(store, data):
    store.put("a", data)
    for offset in range(len(data) + 3):
        for length in (None, 0, 1, 2, 4, 5):
            if offset + (length or 0) > len(data):
                with pytest.raises(ShortObject):
                    store.read("a", offset, length)
            else:
                assert store.read("a", offset, length) == data[offset:][:length]


def test_a_missing_object_is_named(store):
    for span in [(), (0, 0), (5, 1), (5,)]:
        with pytest.raises(MissingObject, match="no object a/b"):
            store.read("a/b", *span)


def test_deleting_may_be_repeated_and_spares_the_rest(store):
    store.put("a", b"1")
    store.put("ab", b"2")
    store.delete("a")
    store.delete("a")
    assert keys(store) == ["ab"]


def test_if_absent_keeps_the_first(store, url):
    for key, first in [("full", b"first"), ("empty", b"")]:
        store.put(key, first, if_absent=True)
        with pytest.raises(ObjectExists):
            store.put(key, b"second", if_absent=True)
        assert store.read(key) == first
    assert store.abilities.enforces_if_absent != url.startswith("gs:")  # MinIO is no GCS.


@pytest.mark.parametrize("url", ["folder", "minio", "azurite"], indirect=True)
def test_of_racing_puts_one_wins(store):
    def wins(number):
        try:
            store.put("owner", b"%d" % number, if_absent=True)
        except ObjectExists:
            return False
        return True

    with ThreadPoolExecutor(8) as pool:
        outcomes = list(pool.map(wins, range(8)))
    assert outcomes.count(True) == 1
    assert store.read("owner") == b"%d" % outcomes.index(True)


def test_a_listing_is_whole_across_pages(store):
    names = ["b", "a/2", "a/10", "a-b", "a.b", "a0", "Z", "a/c/d", "_", "ab/c"]
    for name in names:
        store.put(name, name.encode())
    for prefix in ("", "a", "a/", "a/1", "a/c/d", "c"):
        assert keys(store, prefix) == sorted(name for name in names if name.startswith(prefix))
    for found in store.list():
        assert found.size == len(found.key)


@pytest.mark.parametrize("suffix", ["2", " é+&=#"])
def test_a_store_sees_nothing_of_its_neighbour(store, url, suffix):
    neighbour = open_store(url + suffix)
    neighbour.put("theirs", b"1")
    store.put("ours", b"2")
    assert (keys(store), keys(neighbour)) == (["ours"], ["theirs"])


@pytest.mark.parametrize("size", [0, 100, 10 * MIB + 1])
def test_a_file_is_stored_whole_and_stays(store, tmp_path, size):
    data, path = noise(size, size), tmp_path / "pack"
    path.write_bytes(data)
    store.put("pack", b"old")
    store.put_file("pack", path)
    assert store.abort_uploads(time.time_ns() + 10**10) == 0
    assert store.read("pack") == data == path.read_bytes()
    assert store.read("pack", size // 2, size // 4) == data[size // 2 :][: size // 4]


def test_a_missing_file_is_not_the_stores_fault(store, tmp_path):
    with pytest.raises(FileNotFoundError):
        store.put_file("pack", tmp_path / "absent")


def test_what_is_not_a_key_is_refused(store):
    for key in ("", "../a", "/a", "a//b", "a/", ".a", "a b"):
        for request in (store.read, store.delete, lambda key: store.put(key, b"")):
            with pytest.raises(ValueError, match="not a store key"):
                request(key)


def test_many_threads_share_one_store(store):
    def round_trip(number):
        store.put(f"packs/{number}", noise(number, 5000))
        return store.read(f"packs/{number}", 1000, 3000)

    with ThreadPoolExecutor(32) as pool:
        assert list(pool.map(round_trip, range(48))) == [
            noise(n, 5000)[1000:4000] for n in range(48)
        ]
