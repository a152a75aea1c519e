import random

import pytest

from bvfs.model.limits import MIB
from tests.server.clients import new_file


@pytest.mark.parametrize(
    ("wanted", "status", "body", "content_range"),
    [
        ("bytes=2-4", 206, b"234", "bytes 2-4/10"),
        ("bytes=7-", 206, b"789", "bytes 7-9/10"),
        ("bytes=-2", 206, b"89", "bytes 8-9/10"),
        ("bytes=-99", 206, b"0123456789", "bytes 0-9/10"),
        ("bytes=9-99999999999999999999", 206, b"9", "bytes 9-9/10"),
        ("bytes=10-", 416, b"", "bytes */10"),
        ("bytes=-0", 416, b"", "bytes */10"),
        ("bytes=4-2", 200, b"0123456789", None),
        ("bytes=0-1,4-5", 200, b"0123456789", None),
        ("lines=1-2", 200, b"0123456789", None),
    ],
)
def test_ranges(rest, wanted, status, body, content_range):
    rest.put("f", b"0123456789")
    got = rest.http.get("/v1/content/f", headers={"Range": wanted})
    assert (got.status_code, got.content) == (status, body)
    assert got.headers.get("content-range") == content_range


def test_ranges_across_chunks_and_manifest_pages(rest):
    rng = random.Random(1)
    data = rng.randbytes(40 * MIB)
    rest.put("big", data)
    assert rest.read("big") == data
    for start in rng.sample(range(len(data)), 5):
        wanted = {"Range": f"bytes={start}-{start + 3 * MIB - 1}"}
        assert rest.read("big", headers=wanted) == data[start : start + 3 * MIB]


def test_conditions(rest):
    old, new = rest.put("f", b"old")["etag"], rest.put("f", b"new")["etag"]

    def status(**headers):
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        return rest.http.get("/v1/content/f", headers=named).status_code

    assert [status(If_None_Match=tag) for tag in (old, new, f"{old}, W/{new}")] == [200, 304, 304]
    assert [status(If_Match=tag) for tag in (old, new, "*")] == [412, 200, 200]
    assert [status(If_Range=tag, Range="bytes=1-") for tag in (old, new)] == [200, 206]
    assert rest.ask("HEAD", "content", "f", version=1).headers["etag"] == old


def test_a_file_is_never_served_as_a_page(rest, device):
    device.save(b'a"\r\nb.html', b"<script>")
    headers = rest.ask("HEAD", "content", 'a"\r\nb.html').headers
    assert headers["content-disposition"] == "attachment; filename*=UTF-8''a%22%0D%0Ab.html"
    assert headers["content-security-policy"].startswith("sandbox")
    assert (headers["x-content-type-options"], headers["content-length"]) == ("nosniff", "8")


def test_a_file_that_was_never_written_is_empty(rest, device):
    device.apply(new_file(b"empty"))
    assert rest.read("empty") == rest.read("empty", version=1) == b""


def test_damaged_bytes_are_an_error(rest, tenant):
    rest.put("f", b"precious")
    store = tenant.server.store_of(tenant.id)
    (pack,) = store.list("packs/")
    sound = store.read(pack.key)
    store.put(pack.key, sound.replace(b"precious", b"precioux"))
    answer = rest.http.get("/v1/content/f")
    store.put(pack.key, sound)
    assert answer.status_code == 500
    assert answer.json()["cause"] == "Some of the data on the server is damaged"
