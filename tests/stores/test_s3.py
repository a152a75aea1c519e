import time

import pytest

from bvfs.stores.bucket import Tuning
from bvfs.stores.protocol import StoreRefused, StoreUnavailable
from bvfs.stores.urls import open_store
from tests.mounts import MIB


def test_only_a_stores_own_old_uploads_are_aborted(bucket, proxy, tmp_path):
    ours, theirs = (open_store(bucket.url + end, Tuning(part_size=MIB)).inner for end in ("", "2"))
    (tmp_path / "pack").write_bytes(bytes(2 * MIB))
    proxy.cut_replies(only="PUT")
    for store in (ours, theirs):
        with pytest.raises(StoreUnavailable):
            store.put_file("packs/1", tmp_path / "pack")
    assert ours.abort_uploads(time.time_ns() - 600 * 10**9) == 0
    soon = time.time_ns() + 10**10
    assert [store.abort_uploads(soon) for store in (ours, ours, theirs)] == [1, 0, 1]


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("AWS_ACCESS_KEY_ID", "hunter2", "access key is unknown"),
        ("AWS_SESSION_TOKEN", "hunter2", "session token"),
        ("AWS_SESSION_TOKEN", "hunter2\nx", "malformed"),
        ("AWS_ACCESS_KEY_ID", "hunter2\n", "malformed"),
        ("AWS_SECRET_ACCESS_KEY", "", "no credentials"),
        ("AWS_PROFILE", "absent", "profile does not exist"),
        ("AWS_DEFAULT_REGION", "not a region", "InvalidRegion"),
    ],
)
def test_a_wrong_setting_is_named(bucket, monkeypatch, name, value, cause):
    monkeypatch.setenv(name, value)
    with pytest.raises(StoreRefused, match=cause) as raised:
        open_store(bucket.url).read("a")
    assert "hunter2" not in str(raised.value)


def test_a_store_may_be_a_whole_bucket(bucket):
    open_store(bucket.url).put("a", b"x")
    whole = open_store(bucket.url.removesuffix("/vault"))
    assert [found.key for found in whole.list()] == ["vault/a"]


def test_gs_leads_to_google_unless_an_endpoint_is_set(monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "key")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")
    clients = open_store("gs://bucket").inner._connect()  # This sends nothing.
    assert clients.quick.meta.endpoint_url == clients.patient.meta.endpoint_url
    assert clients.quick.meta.endpoint_url == "https://storage.googleapis.com"
