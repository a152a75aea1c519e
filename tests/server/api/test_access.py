"""Every route and call of the Files service, against those who may not use it."""

from base64 import b64encode
from types import SimpleNamespace

import pytest

from bvfs.model.ids import new_id
from bvfs_server.api import downloads
from bvfs_server.api.rest import nodes, tus, uploads
from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Role
from tests.server.clients import digest, pack_of
from tests.server.rest import ok
from tests.server.rpc import METHODS, rpc_client
from tests.servers import http_client

TUS = {"Tus-Resumable": "1.0.0", "Upload-Length": "1", "Upload-Metadata": "path bmV3"}
PATCH = {**TUS, "Upload-Offset": "0", "Content-Type": "application/offset+octet-stream"}
# These make nothing but the caller's own.
NO_IDS = {("PUT", "/v1/content/{path}"), "Presign"}
ANSWERED_EMPTY = {"Negotiate", "Resolve"}


@pytest.fixture
def owned(rest, device):
    """What `tenant` has."""
    rest.put("folder/file", b"old")
    deleted = rest.put("folder/deleted", b"deleted")["id"]
    ok(rest.ask("DELETE", "", "", node=deleted))
    resumable = rest.http.post("/v1/tus", headers=TUS).headers["location"].rpartition("/")[2]
    return SimpleNamespace(
        file=rest.put("folder/file", b"secret")["id"],
        folder=ok(rest.ask("GET", "", "folder"))["id"],
        deleted=deleted,
        upload=ok(rest.http.post("/v1/files", json={"path": "new", "size": 0}))["upload_id"],
        resumable=resumable,
        pack=device.stage(pack_of(b"staged"))[0],
    )


def requests_on(owned):
    """Each a method, a route, what fills it, and the rest of the request."""
    file, folder, node = owned.file, owned.folder, "/v1/nodes/{nodeId}"
    here, there = {"json": {"path": "new"}}, {"json": {"parent": folder, "path": "new"}}
    into = {**TUS, "Upload-Metadata": f"path bmV3,parent {b64encode(folder.encode()).decode()}"}
    return [
        ("GET", node, file, {}),
        ("DELETE", node, file, {}),
        ("GET", f"{node}/children", folder, {}),
        *((method, f"{node}/content", file, {}) for method in ("GET", "HEAD", "PUT")),
        ("GET", f"{node}/content", file, {"params": {"version": 1}}),
        *((verb, "/v1/content/{path}", "folder/file", {}) for verb in ("GET", "HEAD", "PUT")),
        *(("POST", f"{node}/{action}", file, here) for action in ("move", "copy")),
        *(("POST", f"{node}/{action}", "root", there) for action in ("move", "copy")),
        ("POST", f"{node}/restore", owned.deleted, {}),
        ("GET", f"{node}/versions", file, {}),
        ("DELETE", f"{node}/versions/{{version}}", file, {}),
        *((method, f"{node}/trash", folder, {}) for method in ("GET", "DELETE")),
        ("GET", "/v1/changes", "", {"params": {"node": folder}}),
        ("POST", "/v1/folders", "", there),
        ("POST", "/v1/files", "", {"json": {**there["json"], "size": 1}}),
        *((method, "/v1/files/{uploadId}", owned.upload, {}) for method in ("GET", "DELETE")),
        ("POST", "/v1/files/{uploadId}/commit", owned.upload, {}),
        ("POST", "/v1/tus", "", {"headers": into}),
        ("HEAD", "/v1/tus/{uploadId}", owned.resumable, {"headers": TUS}),
        ("DELETE", "/v1/tus/{uploadId}", owned.resumable, {"headers": TUS}),
        ("PATCH", "/v1/tus/{uploadId}", owned.resumable, {"headers": PATCH, "content": b"x"}),
    ]


def calls_on(owned):
    file, folder = {"ref": {"node": owned.file}}, {"ref": {"node": owned.folder}}
    there, upload = {"node": owned.folder, "path": "new"}, {"upload_id": owned.upload}
    return [
        *((name, there) for name in ("GetNode", "CreateFolder")),
        *((name, file) for name in ("Download", "Put", "CreateUpload", "TrashNode", "GetVersions")),
        *((name, folder) for name in ("List", "ListTrash", "PurgeTrash", "GetChanges")),
        *((name, upload) for name in ("GetUpload", "CommitUpload", "AbortUpload")),
        *((name, {**file, "to": {"path": "new"}}) for name in ("Move", "Copy")),
        *((name, {"to": there}) for name in ("Move", "Copy")),
        ("RestoreNode", {"ref": {"node": owned.deleted}}),
        ("DeleteVersion", {**file, "version": 1}),
        *((name, {"chunks": [digest(b"secret")]}) for name in ANSWERED_EMPTY),
        ("Presign", {"pack": new_id(), "size": 1}),
        ("Commit", {"pack": owned.pack}),
    ]


def answers_to(api, token, owned, skipped=()):
    """The routes and calls that gave each status."""
    answers = {}
    with http_client(api.url, token) as http, rpc_client(api.grpc, token) as rpc:
        for method, route, value, options in requests_on(owned):
            if (method, route) not in skipped:
                url = route.format(nodeId=value, uploadId=value, path=value, version=1)
                status = http.request(method, url, **options).status_code
                answers.setdefault(status, set()).add((method, route))
        for name, fields in calls_on(owned):
            if name not in skipped:
                answers.setdefault(rpc.status(name, **fields), set()).add(name)
    return answers


def test_the_tables_hold_every_route_and_call(owned):
    routes = [route for part in (nodes, downloads, uploads, tus) for route in part.router.routes]
    served = {(method, route.path_format) for route in routes for method in route.methods}
    assert {each[:2] for each in requests_on(owned)} == served - {("OPTIONS", "/v1/tus")}
    assert {name for name, _ in calls_on(owned)} == METHODS.keys()


def test_another_tenants_ids_and_hashes_name_nothing(api, owned, tenant, other_tenant):
    before = tenants.usage(tenant.server.pool, tenant.id)
    answers = answers_to(api, other_tenant.token, owned, NO_IDS | ANSWERED_EMPTY)
    assert answers.keys() == {404, "NOT_FOUND"}, answers
    chunks = [digest(b"secret")]
    with rpc_client(api.grpc, other_tenant.token) as rpc:
        assert rpc.Negotiate(chunks=chunks).chunks == chunks
        assert not rpc.Resolve(chunks=chunks).locations
    assert tenants.usage(tenant.server.pool, tenant.id) == before


def test_a_wrong_token_gets_nothing(api, owned):
    assert answers_to(api, "wrong", owned).keys() == {401, "UNAUTHENTICATED"}


def test_a_guest_gets_nothing_and_cannot_tell_which_uploads_exist(api, owned, tenant):
    answers = answers_to(api, tenant.add_user(Role.GUEST), owned, ANSWERED_EMPTY)
    assert answers.keys() == {403, 404, "PERMISSION_DENIED", "NOT_FOUND"}, answers
    assert all("{uploadId}" in route for _, route in answers[404])
    assert answers["NOT_FOUND"] == {"GetUpload", "CommitUpload", "AbortUpload"}


def test_a_member_may_do_all_but_erase(api, owned, tenant):
    answers = answers_to(api, tenant.add_user(Role.MEMBER), owned)
    assert answers["PERMISSION_DENIED"] == {"DeleteVersion", "PurgeTrash"}
    assert answers[403] == {
        ("DELETE", "/v1/nodes/{nodeId}/trash"),
        ("DELETE", "/v1/nodes/{nodeId}/versions/{version}"),
    }
