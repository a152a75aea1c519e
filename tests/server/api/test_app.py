import errno
import random
import socket

import httpx
import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.packing import to_bytes
from bvfs.protocol import wire
from bvfs_server.api.bodies import DEFAULT_BYTES
from bvfs_server.services.accounts.callers import Role
from tests.server.clients import new_folder
from tests.servers import http_client

OPEN = {"/healthz", "/readyz", "/metrics", "/v1/objects/{key}"}
REQUESTS = {
    wire.HELLO: (wire.FORMAT, bytes(16), "name", b"/", 0),
    wire.PUSH: (bytes(16), 1, 1, (), ()),
    wire.PULL: (bytes(16), 1, 0, 0, 0),
    wire.COLLECT: (0, True),
    wire.NEGOTIATE: ((), ()),
    wire.PRESIGN: (bytes(16), 100),
    wire.COMMIT_PACK: (bytes(16),),
    wire.RESOLVE: ((),),
}


def test_every_other_route_asks_for_a_token(api, tenant):
    with http_client(api.url, tenant.token[:-1] + "x") as http:
        routes = http.get("/openapi.json").json()["paths"]
        assert {call.path for call in REQUESTS} < routes.keys()
        for path in routes.keys() - OPEN:
            for method in routes[path]:
                reply = http.request(method, path)
                assert reply.status_code == 401 or method == "options", (method, path)


def test_a_guest_with_no_share_may_only_ask_about_hashes(api, tenant):
    with http_client(api.url, tenant.add_user(Role.GUEST)) as http:
        for call, fields in REQUESTS.items():
            status = 200 if call in (wire.NEGOTIATE, wire.RESOLVE) else 403
            assert http.post(call.path, content=to_bytes(fields)).status_code == status


def test_health_and_metrics_name_no_tenant(http, tenant):
    assert http.get("/v1/me").json()["tenant"] == str(tenant.id)
    assert [http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
    metrics = http.get("/metrics").text
    assert 'bvfs_requests_total{route="me",status="200"}' in metrics
    assert str(tenant.id) not in metrics


def test_a_body_over_the_limit_is_refused_before_it_is_sent(api, tenant):
    url = httpx.URL(api.url)
    with socket.create_connection((url.host, url.port), timeout=20) as link:
        head = f"Authorization: Bearer {tenant.token}\r\nContent-Length: {wire.BODY_BYTES + 1}"
        link.sendall(f"POST {wire.PUSH.path} HTTP/1.1\r\nHost: x\r\n{head}\r\n\r\n".encode())
        assert link.recv(12) == b"HTTP/1.1 413"


def test_a_body_of_no_stated_length_has_the_same_limit(http):
    reply = http.post(wire.HELLO.path, content=iter([bytes(DEFAULT_BYTES), b"!"]))
    assert (reply.status_code, reply.json()["errno"]) == (413, errno.E2BIG)


def test_a_batch_over_the_limit_is_refused(device):
    with pytest.raises(BvfsError, match="over the limit"):
        device.push(*[new_folder(b"a")] * (wire.PUSH_OPERATIONS + 1))


@pytest.mark.parametrize("call", REQUESTS, ids=lambda call: call.path)
def test_no_body_fails_the_server(device, call):
    pick = random.Random(call.path).choice
    odd = [None, -1, 2**63 - 1, 2**70, float("nan"), "", "a\0", "\udcff", b"", (b"",), ((),), {}]
    sound = [device.id if field == bytes(16) else field for field in REQUESTS[call]]
    bodies = [b"", b"\xc1", b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", to_bytes(sound)[:-1]]
    for _ in range(40):
        fields = list(sound)
        fields[pick(range(len(fields)))] = pick(odd)
        bodies.append(to_bytes(fields))
    for body in bodies:
        assert device.post(call, body).status_code < 500, body[:100]
