import io
import random
import time
from base64 import b64encode
from datetime import datetime
from email.utils import parsedate_to_datetime
from http.client import HTTPConnection

import httpx
import pytest
from tusclient.client import TusClient

from bvfs.model.limits import KIB, MIB
from bvfs.model.units import HOUR
from bvfs_server.services.upkeep import lifecycle

TUS = {"Tus-Resumable": "1.0.0"}
BODY = {**TUS, "Content-Type": "application/offset+octet-stream"}


def create(http, size, name=b"f", **headers):
    asked = {"Upload-Length": str(size), "Upload-Metadata": f"filename {b64encode(name).decode()}"}
    return http.post("/v1/tus", headers={**TUS, **asked, **headers})


def patch(http, url, offset, data):
    return http.patch(url, content=data, headers={**BODY, "Upload-Offset": str(offset)})


def offset_of(http, url):
    return int(http.head(url, headers=TUS).headers["upload-offset"])


@pytest.mark.parametrize("chunk_size", [3 * MIB, 64 * MIB])
def test_a_tus_client_stops_and_another_resumes(api, rest, tenant, chunk_size, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    data = random.Random(3).randbytes(12 * MIB)
    client = TusClient(f"{api.url}/v1/tus", {"Authorization": f"Bearer {tenant.token}"})
    first = client.uploader(file_stream=io.BytesIO(data), chunk_size=MIB, metadata={"path": "a/é"})
    first.upload(stop_at=2 * MIB)
    assert rest.names() == []
    second = client.uploader(file_stream=io.BytesIO(data), chunk_size=chunk_size, url=first.url)
    assert second.offset == 2 * MIB
    second.upload()
    assert (rest.read("a/é"), offset_of(rest.http, first.url)) == (data, len(data))
    assert list(tenant.server.store_of(tenant.id).list("uploads/")) == []


def test_what_came_before_a_broken_link_is_kept(rest, http):
    url = httpx.URL(create(http, 10).headers["location"])
    link = HTTPConnection(url.host, url.port, timeout=30)
    headers = {**http.headers, **BODY, "Upload-Offset": "0", "Content-Length": "10"}
    link.request("PATCH", url.path, b"0123", headers)
    time.sleep(1)  # The server must have begun to read.
    link.close()
    deadline = time.monotonic() + 20
    while offset_of(http, url) != 4:
        assert time.monotonic() < deadline
    assert patch(http, url, 4, b"456789").status_code == 204
    assert rest.read("f") == b"0123456789"


def test_an_upload_whose_save_failed_does_not_look_complete(rest, http):
    url = create(http, 4, **{"If-None-Match": "*"}).headers["location"]
    patch(http, url, 0, b"mi")
    rest.put("f", b"theirs")
    assert patch(http, url, 2, b"ne").status_code == 412
    assert (offset_of(http, url), rest.read("f")) == (2, b"theirs")


def test_an_empty_file_is_saved_at_once(rest, http):
    assert create(http, 0).status_code == 201
    assert rest.read("f") == b""


def test_the_protocols_refusals(rest, http):
    url = create(http, 4).headers["location"]
    answers = [
        (409, patch(http, url, 1, b"x")),
        (400, patch(http, url, 0, b"toolong")),
        (400, patch(http, url, -1, b"x")),
        (415, http.patch(url, content=b"x", headers={**TUS, "Upload-Offset": "0"})),
        (412, http.head(url, headers={"Tus-Resumable": "0.2.2"})),
        (413, create(http, int(http.options("/v1/tus").headers["tus-max-size"]) + 1)),
        (400, create(http, 1, b"a/b")),
        (400, create(http, 1, b"..")),
        (400, create(http, 1, **{"Upload-Metadata": "filename !"})),
        (204, http.delete(url, headers=TUS)),
        (404, http.head(url, headers=TUS)),
    ]
    assert [answer.status_code for _, answer in answers] == [status for status, _ in answers]
    assert {answer.headers["tus-resumable"] for _, answer in answers} == {"1.0.0"}
    assert rest.names() == []


def test_an_upload_of_too_many_small_pieces_goes_on_with_large_ones(rest, tenant):
    url = create(rest.http, 64 * KIB + 3).headers["location"]
    assert patch(rest.http, url, 0, b"x").status_code == 204
    empty_pieces = """INSERT INTO file_part (upload, position, size, key)
        SELECT id, -n, 0, '' FROM file_upload, generate_series(1, 9998) n"""
    with tenant.server.pool.session(tenant.id) as session:
        session.query(empty_pieces)
    assert [patch(rest.http, url, at, b"x").status_code for at in (1, 2)] == [204, 413]
    assert patch(rest.http, url, 2, bytes(64 * KIB)).status_code == 204
    assert patch(rest.http, url, 64 * KIB + 2, b"y").status_code == 204
    assert rest.read("f") == b"xx" + bytes(64 * KIB) + b"y"


def test_an_upload_tells_the_expiry_that_its_tenant_has_set(http, tenant):
    lifecycle.set_ages(tenant.server.pool, tenant.id, {lifecycle.Rule.UPLOADS: 2 * HOUR})
    by_tus = parsedate_to_datetime(create(http, 4).headers["upload-expires"])
    by_url = http.post("/v1/files", json={"path": "g", "size": 4}).json()["expires"]
    for expires in by_tus, datetime.fromisoformat(by_url):
        assert 3600 < expires.timestamp() - time.time() <= 7200


def test_a_client_that_can_only_post_names_its_method(rest, http):
    def post(method, **asked):
        headers = {**BODY, "Upload-Offset": "0", "X-HTTP-Method-Override": method}
        return http.post(url, headers=headers, **asked)

    metadata, data = "filename Zg==,secret,type dGV4dA==", bytes(2 * MIB)
    url = create(http, len(data), **{"Upload-Metadata": metadata}).headers["location"]
    assert post("PATCH", content=data).status_code == 204
    for told in post("HEAD").headers, http.head(url, headers=TUS).headers:
        assert (told["upload-offset"], told["upload-metadata"]) == (str(len(data)), metadata)
    assert [post(each).status_code for each in ("FLY", "DELETE", "HEAD")] == [405, 204, 404]
    asked = {"params": {"path": "f"}, "headers": {"X-HTTP-Method-Override": "DELETE"}}
    assert http.get("/v1/nodes/root", **asked).status_code == 200
    assert rest.read("f") == data
