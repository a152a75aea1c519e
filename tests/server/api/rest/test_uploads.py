import random
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.client import HTTPConnection

import httpx
import pytest

from bvfs.content.chunker import Chunker
from bvfs.model.limits import GIB, KIB, MIB
from bvfs_server.services.accounts import tenants
from bvfs_server.services.files.uploads import expire_uploads
from bvfs_server.services.server import CODING, Server
from tests.server.rest import ok
from tests.servers import http_client, new_tenant, running_api


def begin(http, path, size, headers=None, **more):
    return ok(http.post("/v1/files", json={"path": path, "size": size, **more}, headers=headers))


def send(parts, data):
    for part in parts:
        piece = data[part["offset"] :][: part["size"]]
        httpx.put(part["url"], content=piece, trust_env=False).raise_for_status()


def commit(http, upload):
    return http.post(f"/v1/files/{upload['upload_id']}/commit")


def staged(tenant):
    return list(tenant.server.store_of(tenant.id).list("uploads/"))


def test_the_server_cuts_where_a_mount_would_and_stores_chunks_once(rest, device, tenant):
    data = random.Random(2).randbytes(20 * MIB)
    rest.put("one", data)
    assert device.missing(*Chunker().cut(data, more=False)) == []
    rest.put("two", iter([b"shifted", data]))
    assert tenants.usage(tenant.server.pool, tenant.id).used_bytes < 25 * MIB
    assert rest.put("one", data) == ok(rest.ask("GET", "", "one"))
    assert [each["hash"] for each in rest.items("versions", "one")] == [CODING.digest(data).hex()]


def test_of_racing_writes_with_one_etag_one_wins(rest):
    headers = {"If-Match": rest.put("f", b"base")["etag"]}

    def write(number):
        return rest.http.put("/v1/content/f", content=b"%d" % number, headers=headers).status_code

    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(write, range(6)))
    assert sorted(answers) == [200, *[412] * 5]
    assert rest.read("f") == b"%d" % answers.index(200)


def test_conditions_on_whether_a_file_is_there(rest):
    def status(header, value="*"):
        return rest.http.put("/v1/content/f", content=b"x", headers={header: value}).status_code

    order = ("If-Match", "If-None-Match", "If-None-Match", "If-Match")
    assert [status(header) for header in order] == [412, 200, 412, 200]
    assert status("If-Match", "") == 400


@pytest.mark.parametrize("size", [0, 1, 64 * KIB, 200 * KIB])
def test_parts_go_to_signed_urls_in_any_order(rest, tenant, size):
    data = random.Random(size).randbytes(size)
    upload = begin(rest.http, "new/file", size, part_size=64 * KIB)
    assert (upload["url"] is None) == (size > 64 * KIB)
    send(upload["parts"][:0:-1], data)
    if size:
        assert (commit(rest.http, upload).status_code, rest.names()) == (409, [])
    send(ok(rest.http.get(f"/v1/files/{upload['upload_id']}"))["parts"][:1], data)
    assert ok(commit(rest.http, upload))["size"] == size
    assert (rest.read("new/file"), staged(tenant)) == (data, [])


def test_on_a_bucket_parts_go_straight_there(server, bucket, tmp_path):
    settings, data = replace(server.settings, store_url=bucket.url), bytes(range(256)) * 600
    with (
        Server(settings) as on_bucket,
        running_api(settings, tmp_path) as api,
        new_tenant(on_bucket) as tenant,
        http_client(api.url, tenant.token) as http,
    ):
        upload = begin(http, "f", len(data), part_size=64 * KIB)
        assert not any(part["url"].startswith(api.url) for part in upload["parts"])
        assert commit(http, upload).status_code == 409
        send(upload["parts"], data)
        ok(commit(http, upload))
        assert (http.get("/v1/content/f").content, staged(tenant)) == (data, [])


def test_a_commit_applies_once_however_often_it_comes(rest):
    upload = begin(rest.http, "f", 4)
    send(upload["parts"], b"mine")
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda _: ok(commit(rest.http, upload)), range(4)))
    rest.put("f", b"later")
    send(upload["parts"], b"evil")
    assert answers == [ok(commit(rest.http, upload))] * 4
    assert [rest.read("f", version=1), rest.read("f")] == [b"mine", b"later"]


def test_the_commit_checks_the_condition_again(rest):
    upload = begin(rest.http, "f", 4, {"If-Match": rest.put("f", b"base")["etag"]})
    send(upload["parts"], b"mine")
    rest.put("f", b"theirs")
    assert (commit(rest.http, upload).status_code, rest.read("f")) == (412, b"theirs")


def test_aborted_and_abandoned_uploads_leave_nothing(http, tenant):
    aborted, abandoned = begin(http, "a", 1), begin(http, "b", 1)
    cutoff, recent = time.time_ns(), begin(http, "c", 1)
    send([upload["parts"][0] for upload in (aborted, abandoned, recent)], b"x")
    ok(http.delete(f"/v1/files/{aborted['upload_id']}"))
    assert len(staged(tenant)) == 2
    expire_uploads(tenant.server, tenant.id, cutoff)
    assert len(staged(tenant)) == 1
    assert [commit(http, each).status_code for each in (aborted, abandoned, recent)] == [
        404,
        404,
        200,
    ]


def test_over_quota_nothing_is_saved(rest, tenant):
    tenants.set_quota(tenant.server.pool, tenant.id, 100)
    assert rest.http.put("/v1/content/f", content=bytes(101)).status_code == 403
    assert rest.http.post("/v1/files", json={"path": "f", "size": 101}).status_code == 403
    assert rest.names() == []


def test_what_is_over_a_limit_is_refused_before_its_bytes(http):
    for new in ({"size": 64 * GIB + 1}, {"size": GIB, "part_size": 64 * KIB}):
        assert http.post("/v1/files", json={"path": "f", **new}).status_code == 413
    assert http.get("/v1/nodes/root/children?limit=1001").status_code == 422
    link = HTTPConnection(http.base_url.host, http.base_url.port, timeout=30)
    link.request("PUT", "/v1/content/f", None, {**http.headers, "Content-Length": 64 * GIB + 1})
    assert link.getresponse().status == 413
    link.close()


def test_open_uploads_share_the_room_that_the_quota_leaves(http, tenant):
    tenants.set_quota(tenant.server.pool, tenant.id, 100)
    first = begin(http, "a", 60)
    assert http.post("/v1/files", json={"path": "b", "size": 60}).status_code == 403
    http.delete(f"/v1/files/{first['upload_id']}").raise_for_status()
    begin(http, "b", 60)
