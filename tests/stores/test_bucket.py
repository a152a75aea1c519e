"""How the S3 and Azure stores meet a bad network and wrong settings."""

import logging
import threading
import traceback
from base64 import b64encode
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from bvfs.stores.bucket import Tuning
from bvfs.stores.protocol import MissingObject, StoreRefused, StoreUnavailable
from bvfs.stores.urls import open_store
from tests.mounts import MIB, noise
from tests.services import on_each_server, set_environment

pytestmark = on_each_server


def requests_of(store):
    return [
        lambda: store.read("a"),
        lambda: store.read("a", 1, 1),
        lambda: store.put("b", b"x"),
        lambda: store.delete("c"),
        lambda: list(store.list()),
    ]


def failures(store, kind, match=None):
    """Every request must fail so. Gives all that a log could show of it."""
    shown = ""
    for request in requests_of(store):
        with pytest.raises(kind, match=match) as raised:
            request()
        shown += "".join(traceback.format_exception(raised.value))
    return shown


def replace_in_environment(monkeypatch, bucket, old, new):
    changed = {name: value.replace(old, new) for name, value in bucket.env.items()}
    set_environment(monkeypatch, changed)


@pytest.fixture
def store(bucket, proxy):
    store = open_store(bucket.url, Tuning(part_size=5 * MIB)).inner
    store.put("a", noise(1, 100_000))
    proxy.reset_counts()
    return store


@pytest.fixture
def impostor(bucket, monkeypatch):
    """A store whose server gives every request the one reply that the test sets."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, body = server.reply
            self.send_response(status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_PUT = do_DELETE = answer

    def answering(*reply):
        server.reply = reply
        return open_store(bucket.url).inner

    Handler.protocol_version = "HTTP/1.1"
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        set_environment(monkeypatch, bucket.server.environment(server.server_port))
        yield answering
        server.shutdown()


def test_opening_sends_nothing_and_a_read_is_one_request_for_its_range(bucket, store, proxy):
    assert open_store(bucket.url).read("a", 50_000, 10) == noise(1, 100_000)[50_000:50_010]
    assert proxy.requests == {"GET": 1}
    assert proxy.bytes_down < 2000


def test_an_unreachable_store_is_named_and_works_once_it_is_back(store, proxy):
    proxy.go_offline()
    failures(store, StoreUnavailable, f"127.0.0.1:{proxy.port}")
    proxy.heal()
    assert store.read("a") == noise(1, 100_000)


def test_a_reply_cut_anywhere_is_never_taken_for_a_whole_one(store, proxy):
    for request in (lambda: store.read("a", 5, 300), lambda: list(store.list())):
        proxy.heal()
        proxy.reset_counts()
        whole, size = request(), proxy.bytes_down
        for after in [*range(0, size - 10, 23), size - 10]:
            proxy.cut_replies(after)
            with suppress(StoreUnavailable):
                assert request() == whole, after
                assert after > size - 20


@pytest.mark.parametrize("after", [0, 5000])
def test_a_stalled_read_times_out_with_no_hidden_retry(bucket, store, proxy, after):
    proxy.stall(after)
    with pytest.raises(StoreUnavailable, match="in time"):
        open_store(bucket.url, Tuning(read_seconds=0.3)).inner.read("a")
    assert proxy.requests.total() <= 1


def test_a_stalled_upload_times_out(bucket, store, proxy):
    proxy.stall()
    with pytest.raises(StoreUnavailable, match="in time"):
        open_store(bucket.url, Tuning(upload_seconds=0.3)).inner.put("b", b"x")


def test_a_put_whose_reply_was_lost_is_reported_failed_though_it_worked(store, proxy):
    proxy.cut_replies(only="PUT")
    with pytest.raises(StoreUnavailable):
        store.put("b", b"x")
    assert store.read("b") == b"x"


@pytest.mark.parametrize("changed", [False, True])
def test_a_broken_upload_resumes_with_only_the_parts_that_match(store, proxy, tmp_path, changed):
    data, path = noise(2, 6 * MIB), tmp_path / "pack"
    path.write_bytes(data)
    proxy.cut_replies(only="PUT")
    with pytest.raises(StoreUnavailable):
        store.put_file("pack", path)
    proxy.heal()
    with pytest.raises(MissingObject):
        store.read("pack")
    assert [found.key for found in store.list()] == ["a"]
    if changed:
        path.write_bytes(data := noise(3, 6 * MIB))
    proxy.reset_counts()
    store.put_file("pack", path)
    assert proxy.bytes_up // MIB == (6 if changed else 1)
    assert store.read("pack") == data


def test_a_wrong_bucket_is_named(bucket):
    store = open_store(bucket.url.replace("://", "://no-"))
    failures(store, StoreRefused, "the (bucket|container) does not exist")


def test_a_wrong_key_is_named_and_never_shown(bucket, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    wrong = b64encode(b"not the right key!").decode()
    replace_in_environment(monkeypatch, bucket, bucket.server.secret, wrong)
    shown = failures(open_store(bucket.url), StoreRefused, "credentials are wrong") + caplog.text
    for secret in (wrong, "bvfs-access-key", "Signature", "SharedKey"):
        assert secret not in shown


def test_missing_credentials_are_named_and_found_once_they_are_there(bucket, monkeypatch):
    for name in bucket.env.keys() - {"AWS_ENDPOINT_URL", "AWS_EC2_METADATA_DISABLED"}:
        monkeypatch.delenv(name)
    store = open_store(bucket.url)
    failures(store, StoreRefused, "no credentials")
    set_environment(monkeypatch, bucket.env)
    assert list(store.list()) == []


@pytest.mark.parametrize("start", ["http://me:hunter2@", "ftp://", "http://[", "me:hunter2@"])
def test_a_malformed_endpoint_is_refused_and_never_shown(bucket, monkeypatch, start):
    replace_in_environment(monkeypatch, bucket, "http://", start)
    assert "hunter2" not in failures(open_store(bucket.url), StoreRefused, "endpoint|malformed")


@pytest.mark.parametrize(
    ("status", "kind"),
    [
        (500, StoreUnavailable),
        (503, StoreUnavailable),
        (429, StoreUnavailable),
        (404, StoreRefused),
    ],
)
def test_a_bare_status_never_means_that_an_object_is_missing(impostor, status, kind):
    failures(impostor(status, {}, b""), kind, str(status))


@pytest.mark.parametrize("page", [b"", b"Log in", b"<html><p>Log in</p></html>"])
def test_a_web_page_is_not_taken_for_success(impostor, page):
    store = impostor(200, {"Content-Type": "text/html"}, page)
    for request in (lambda: store.read("a"), lambda: store.put("a", b"x"), lambda: [*store.list()]):
        with pytest.raises(StoreUnavailable):
            request()


@pytest.mark.parametrize("stated", ["bytes 0-1/9", "bytes 2-3/9", "bytes 2-5/9", "nonsense"])
def test_a_reply_with_another_range_is_not_believed(impostor, stated):
    store = impostor(206, {"Content-Range": stated, "ETag": '"1"'}, b"xx")
    with pytest.raises(StoreUnavailable):
        store.read("a", 2, 4)
