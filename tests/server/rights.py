"""The table of rights: for every route and call, the least standing that it takes.

`asks` gives a request's arguments, from the `Scene` that it is made on. A scene is a folder of
the row's own, inside the one that is shared.
"""

from base64 import b64encode
from collections.abc import Callable
from enum import IntEnum, auto
from typing import NamedTuple

from bvfs.model.ids import new_id
from bvfs.model.operations import encode
from bvfs.model.packing import to_bytes
from bvfs.protocol import leases, scans, wire
from tests.server.clients import digest, new_folder

SECRET = b"the file's bytes"


class Needs(IntEnum):
    NOTHING = auto()
    TOKEN = auto()  # Of any tenant. The answer is the caller's own.
    VIEW = auto()
    EDIT = auto()
    MANAGE = auto()
    MEMBER = auto()
    ADMIN = auto()
    OWNER = auto()
    SECRET_URL = auto()  # No token will do. Its holder needs none.


class Row(NamedTuple):
    route: str  # A method and a path, or the name of a call.
    needs: Needs
    asks: Callable = lambda scene: {}
    status: int | None = None  # What one who may gets, if not success.
    granted: Callable = lambda answer: True  # Where a refusal is an answer too.


def _on(name, **more):
    return lambda s: {"nodeId": getattr(s, name), **more}


def _packed(make):
    headers = {"Content-Type": wire.MEDIA_TYPE}
    return lambda s: {"content": to_bytes(make(s)), "headers": headers}


def _push(s):
    folder = new_folder(b"new", bytes.fromhex(s.folder))
    sent = wire.Sent(1, encode(folder), None, None, False, None)
    return wire.Push(s.device(), 1, 1, (sent,), ())


def _take(is_exclusive):
    def asked(s):
        return leases.Take(s.device(), 1, b"", new_id(), f"/{s.path}/new".encode(), is_exclusive)

    return _packed(asked)


def _tus(s):
    metadata = f"path bmV3,parent {b64encode(s.folder.encode()).decode()}"
    return {"headers": {**TUS, "Upload-Length": "1", "Upload-Metadata": metadata}}


def _new(s):
    return {"parent": s.folder, "path": "new"}


def _ref(name, **more):
    return lambda s: {"ref": {"node": getattr(s, name)}, **more}


def _at(path, **more):
    return lambda s: {"path": s.path + path, **more}


def _user(role, **more):
    return lambda s: {"email": s.user(role).email, **more}


def _invitee(role):
    return {"user": f"{new_id().hex()}@example.org", "role": role}


def _there(s):
    return {"node": s.folder, "path": "new"}


NOTHING, TOKEN, VIEW, EDIT, MANAGE, MEMBER, ADMIN, OWNER, SECRET_URL = Needs
TUS = {"Tus-Resumable": "1.0.0"}
PATCH = {**TUS, "Upload-Offset": "0", "Content-Type": "application/offset+octet-stream"}
NODE, HASH = "/v1/nodes/{nodeId}", digest(SECRET)
BOTH = {"keep_both": "1"}
FILE, FOLDER = _on("file"), _on("folder")

# fmt: off
ROUTES = [
    *(Row(f"GET /{name}", NOTHING) for name in ("healthz", "readyz", "metrics", "openapi.json")),
    Row("HEAD /openapi.json", NOTHING),
    Row("OPTIONS /v1/tus", NOTHING),
    Row("GET /v1/me", TOKEN),
    Row("PUT /v1/me/password", TOKEN, lambda s: {"json": {"new": "short"}}, status=400),
    Row("POST /v1/tokens", TOKEN, lambda s: {"json": {}}),
    Row("GET /v1/tokens", TOKEN),
    Row("GET /v1/tokens", OWNER, lambda s: {"params": {"user": s.user("admin").email}}),
    Row("DELETE /v1/tokens/{tokenId}", ADMIN, lambda s: {"tokenId": s.user("member").token}),
    Row("GET /v1/users", TOKEN),
    Row("GET /v1/users", MEMBER, lambda s: {"email": s.user("admin").email},
        granted=lambda answer: "listed" in answer.text),
    Row("PUT /v1/users/{email}", ADMIN, _user("member", json={"role": "admin"})),
    Row("PUT /v1/users/{email}", OWNER, _user("member", json={"role": "owner"})),
    *(Row(route, needs, _user(role)) for needs, role in ((ADMIN, "member"), (OWNER, "admin"))
      for route in ("DELETE /v1/users/{email}", "POST /v1/users/{email}/reset")),
    *(Row("POST /v1/invitations", needs, lambda s, role=role: {"json": _invitee(role)})
      for needs, role in ((MEMBER, "guest"), (ADMIN, "member"), (OWNER, "owner"))),
    Row("DELETE /v1/invitations/{email}", ADMIN, lambda s: {"email": s.invited()}),

    Row("GET /v1/spaces", TOKEN),
    Row("POST /v1/spaces", MEMBER, lambda s: {"json": {"name": new_id().hex()}}),
    # On a colleague's own space. test_spaces.py has what each role inside one may do.
    Row("GET /v1/spaces", OWNER, lambda s: {"space": s.private_space()},
        granted=lambda answer: "private" in answer.text),
    Row("GET /v1/spaces/{space}/members", OWNER, lambda s: {"space": s.private_space()}),
    *(Row(f"{method} /v1/spaces/{{space}}/members/{{email}}", OWNER,
          lambda s: {"space": s.private_space(), "email": "owner@example.org"})
      for method in ("PUT", "DELETE")),

    Row("POST /v1/sync/hello", VIEW,
        _packed(lambda s: wire.Hello(wire.FORMAT, new_id(), "laptop", s.path.encode(), 0))),
    Row("POST /v1/sync/pull", VIEW, _packed(lambda s: wire.Pull(s.device(), 1, 0, 0, 0)),
        granted=lambda answer: HASH in answer.content),
    Row("POST /v1/sync/scan", MEMBER,
        _packed(lambda s: scans.Scan(s.device(), 1, 1, 1, scans.PAST))),
    Row("POST /v1/sync/push", EDIT, _packed(_push),
        granted=lambda answer: b"No share lets" not in answer.content),
    Row("POST /v1/sync/tidy", ADMIN, _packed(lambda s: wire.Tidy(b"/", 1, 0, *[False] * 3, True))),
    Row("POST /v1/sync/collect", ADMIN, _packed(lambda s: wire.Collect(None, True))),
    Row("POST /v1/sync/configure", ADMIN,
        _packed(lambda s: wire.Configure("retention", wire.Terms().config))),
    Row("POST /v1/sync/import", OWNER, status=409),  # The tree is in use.
    Row("POST /v1/leases/take", VIEW, _take(is_exclusive=False)),
    Row("POST /v1/leases/take", EDIT, _take(is_exclusive=True)),
    Row("POST /v1/leases/keep", VIEW, _packed(lambda s: leases.Keep(s.lessee(), 1, b"", ()))),
    Row("POST /v1/leases/release", VIEW, _packed(lambda s: leases.Release(s.lessee(), b"", ()))),
    Row("POST /v1/storage/negotiate", VIEW, _packed(lambda s: wire.Negotiate((s.hash(),), ())),
        granted=lambda answer: HASH not in answer.content),
    Row("POST /v1/storage/resolve", VIEW, _packed(lambda s: wire.Resolve((s.hash(),))),
        granted=lambda answer: HASH in answer.content),
    Row("GET /v1/storage/chunks/{chunk}", VIEW, lambda s: {"chunk": s.hash().hex()}),
    Row("POST /v1/storage/presign", EDIT, _packed(lambda s: wire.Presign(new_id(), 1))),
    Row("POST /v1/storage/commit", EDIT, _packed(lambda s: wire.CommitPack(s.pack()))),
    *(Row(f"{method} /v1/objects/{{key}}", SECRET_URL, lambda s, method=method: s.signed(method))
      for method in ("GET", "PUT")),

    Row(f"GET {NODE}", VIEW, FILE),
    Row(f"GET {NODE}/children", VIEW, FOLDER),
    *(Row(f"{method} {NODE}/content", VIEW, FILE) for method in ("GET", "HEAD")),
    *(Row(f"{method} /v1/content/{{path}}", VIEW, lambda s: {"path": f"{s.path}/file"})
      for method in ("GET", "HEAD")),
    Row(f"PUT {NODE}/content", EDIT, FILE),
    Row("PUT /v1/content/{path}", EDIT, lambda s: {"path": f"{s.path}/file"}),
    Row("POST /v1/folders", EDIT, lambda s: {"json": _new(s)}),
    *(Row(f"POST {NODE}/{action}", needs, asks) for action in ("move", "copy") for needs, asks in (
        (EDIT, lambda s: {"nodeId": s.file, "json": _new(s)}),
        (MEMBER, lambda s: {"nodeId": s.file, "json": {"parent": s.outside, "path": s.folder}}),
        (MEMBER, lambda s: {"nodeId": s.unshared, "json": _new(s)}),
    )),
    Row(f"DELETE {NODE}", EDIT, FILE),
    Row(f"PUT {NODE}/lock", EDIT, FILE),
    Row(f"DELETE {NODE}/lock", EDIT, lambda s: {"nodeId": s.locked_file()}),
    Row("GET /v1/locks", VIEW, lambda s: {"params": {"node": s.folder}}),
    Row("POST /v1/files", EDIT, lambda s: {"json": {**_new(s), "size": 1}}),
    *(Row(route, EDIT, lambda s: {"uploadId": s.upload()}) for route in (
        "GET /v1/files/{uploadId}", "DELETE /v1/files/{uploadId}",
        "POST /v1/files/{uploadId}/commit",
    )),
    Row("POST /v1/tus", EDIT, _tus),
    *(Row(f"{method} /v1/tus/{{uploadId}}", EDIT,
          lambda s, more=more: {"uploadId": s.resumable(_tus(s)), "headers": TUS, **more})
      for method, more in (
          ("HEAD", {}), ("DELETE", {}), ("PATCH", {"headers": PATCH, "content": b"x"}),
      )),

    Row(f"GET {NODE}/content", MEMBER, _on("file", params={"version": 1})),
    Row(f"GET {NODE}/versions", MEMBER, FILE),
    Row(f"GET {NODE}/trash", MEMBER, FOLDER),
    Row(f"POST {NODE}/restore", MEMBER, _on("deleted")),
    Row("GET /v1/changes", MEMBER, lambda s: {"params": {"node": s.folder}}),
    Row("GET /v1/activities", MEMBER, lambda s: {"params": {"node": s.folder}}),
    Row("GET /v1/activities/{activityId}/changes", MEMBER,
        lambda s: {"activityId": s.activity(), "params": {"node": s.folder}}),
    Row("POST /v1/activities/{activityId}/undo", MEMBER, lambda s: {"activityId": s.activity()}),
    Row("GET /v1/snapshots", MEMBER),
    Row("POST /v1/snapshots", MEMBER, lambda s: {"json": {"name": f"of-{s.folder}"}}),
    Row("DELETE /v1/snapshots/{name}", MEMBER, lambda s: {"name": s.snapshot()}),
    Row(f"DELETE {NODE}/versions/{{version}}", ADMIN, _on("file", version=1)),
    Row(f"DELETE {NODE}/trash", ADMIN, FOLDER),

    *(Row(f"GET {NODE}/{what}", VIEW, FILE) for what in ("labels", "links", "backlinks")),
    *(Row(f"GET {NODE}/{what}", VIEW, FOLDER) for what in ("tags", "find", "chats")),
    Row(f"PATCH {NODE}/labels", EDIT, _on("file", json={"add_tags": ["draft"]})),
    Row("PUT /v1/tags/{tag}", MEMBER, lambda s: {"tag": "draft", "json": {"color": "red"}}),
    Row(f"POST {NODE}/links", EDIT, lambda s: {"nodeId": s.folder, "json": {"parent": s.file}}),
    Row(f"POST {NODE}/links", MEMBER, lambda s: {"nodeId": s.file, "json": {"parent": s.outside}}),
    Row(f"DELETE {NODE}/links", EDIT,
        lambda s: {"nodeId": s.linked_file(), "params": {"parent": s.folder}}),
    Row(f"GET {NODE}/chats/{{chatId}}/messages", VIEW,
        lambda s: {"nodeId": s.folder, "chatId": s.chat()}),
    Row(f"POST {NODE}/chats/{{chatId}}/messages", EDIT,
        _on("folder", chatId="talk", json={"text": "hello"})),

    Row("GET /v1/search", VIEW, lambda s: {"params": {"q": s.findable()}},
        granted=lambda answer: answer.json()),

    Row("POST /v1/shares", MANAGE, lambda s: {"json": {"node": s.file, "link": True}}),
    Row("GET /v1/shares", TOKEN),
    Row("GET /v1/shares", MANAGE, lambda s: {"params": {"node": s.link()["node"]}},
        granted=lambda answer: answer.json()),
    Row("DELETE /v1/shares/{shareId}", MANAGE, lambda s: {"shareId": s.link()["id"]}),
    *(Row(f"{method} /s/{{secret}}{rest}", SECRET_URL, lambda s: {**s.linked(), "path": "file"})
      for method in ("GET", "HEAD", "POST") for rest in ("", "/{path}")),
    Row("GET /v1/audit", ADMIN),
    Row("GET /v1/devices", TOKEN),
    Row("GET /v1/devices", ADMIN, lambda s: {"deviceId": s.colleagues_device()},
        granted=lambda answer: "colleague" in answer.text),
    Row("DELETE /v1/devices/{deviceId}", ADMIN, lambda s: {"deviceId": s.colleagues_device()}),
]

PAGES = [
    *(Row(route, NOTHING) for route in ("GET /", "GET /sign-in")),
    Row("GET /static/{digest}/{name}", NOTHING, lambda s: {"digest": "0", "name": "page.js"}),
    *(Row(f"GET /{page}/{{path}}", VIEW, _at(path))
      for page in ("files", "download") for path in ("", "/file")),
    Row("GET /search/{path}", VIEW, lambda s: {"path": "", "params": {"q": s.findable()}},
        granted=lambda answer: "/files/top/" in answer.text),
    Row("GET /search/{path}", VIEW, lambda s: {"path": s.path, "params": {"q": s.findable()}},
        granted=lambda answer: "/files/top/" in answer.text),
    Row("POST /new-folder/{path}", EDIT, _at("", data={"name": "new"})),
    Row("POST /upload/{path}", EDIT, _at("", files={"file": ("new", b"new")})),
    Row("POST /upload/{path}", EDIT, _at("/file", files={"file": ("new", b"new")})),
    Row("POST /upload-piece/{path}", EDIT, _at("", data={"name": "new", "size": 1})),
    Row("POST /upload-cancel", TOKEN, lambda s: {"data": {"upload": s.folder}}),
    Row("POST /uploaded/{path}", EDIT, _at("")),
    *(Row(f"GET /{page}/{{path}}", VIEW, _at("/file")) for page in ("zip", "copy", "tags")),
    *(Row(f"GET /{page}/{{path}}", EDIT, _at("/file"))
      for page in ("rename", "move", "delete", "tag")),
    *(Row(f"POST /{page}/{{path}}", EDIT, _at("/file", data={"name": "new", "add": "draft"}))
      for page in ("rename", "delete", "tag", "lock")),
    *(Row(f"POST /{verb}/{{path}}", needs, asks) for verb in ("move", "copy") for needs, asks in (
        (EDIT, lambda s: {"path": f"{s.path}/file?into={s.folder}", "data": BOTH}),
        (MEMBER, lambda s: {"path": f"{s.path}/file?into={s.outside}", "data": BOTH}),
        (MEMBER, lambda s: {"path": f"{s.unshared_path()}?into={s.folder}", "data": BOTH}),
    )),
    Row("POST /unlock/{path}", EDIT, lambda s: s.locked_file() and {"path": f"{s.path}/file"}),
    Row("GET /conflict/{path}", VIEW, lambda s: {"path": s.conflict_copy()}),
    Row("POST /conflict/{path}", EDIT,
        lambda s: {"path": s.conflict_copy(), "data": {"keep": "file", "seen": s.conflict_seen()}}),
    Row("GET /shares/{path}", MANAGE, lambda s: {"path": s.link()["path"][1:]},
        granted=lambda answer: 'name="share"' in answer.text),
    Row("POST /shares/{path}", MANAGE, _at("/file")),
    Row("POST /revoke/{path}", MANAGE, lambda s: {"path": "", "data": {"share": s.link()["id"]}}),
    Row("GET /preview/{path}", VIEW, _at("/file", params={"part": "thumbnail"})),
    Row("GET /edit/{path}", EDIT, _at("/file")),
    Row("POST /edit/{path}", EDIT, _at("/file", data={"text": SECRET.decode()})),
    Row("GET /download/{path}", MEMBER, _at("/file", params={"version": 1})),
    Row("GET /versions/{path}", MEMBER, _at("/file")),
    Row("GET /diff/{path}", MEMBER, _at("/file", params={"old": 1, "new": 2})),
    Row("GET /trash/{path}", MEMBER, _at("")),
    Row("POST /undelete/{path}", MEMBER, _at("", data={"whole": "true"})),
    Row("POST /confirm-erase/{path}", ADMIN, lambda s: {"path": "", "data": {"item": s.deleted}}),
    Row("GET /erase/{path}", ADMIN, _at("")),
    Row("POST /erase/{path}", ADMIN, _at("", data={"whole": "true", "upto": 1})),
    Row("POST /restore/{path}", MEMBER, _at("/deleted")),
    Row("POST /undo/{path}", MEMBER, lambda s: {"path": "", "data": {"activity": s.activity()}}),
    Row("GET /timeline/{path}", MEMBER, _at("")),
    Row("GET /activity/{path}", MEMBER, lambda s: {"path": s.path, "params": {"id": s.activity()}}),
    Row("GET /as-it-was/{path}", MEMBER,
        lambda s: {"path": f"{s.path}/file", "params": {"file": s.file, "state": 2}}),
    *(Row(f"GET /{page}/{{path}}", MEMBER,
          lambda s: {"path": s.path, "params": {"at": s.snapshot()}})
      for page in ("past", "past-download", "since", "go-back")),
    Row("POST /go-back/{path}", MEMBER, lambda s: {"path": s.path, "data": {"at": s.snapshot()}}),
    Row("GET /snapshots/", MEMBER),
    Row("POST /snapshots/", MEMBER, lambda s: {"data": {"name": f"of-{s.folder}"}}),
    Row("POST /delete-snapshot/", MEMBER, lambda s: {"data": {"name": s.snapshot()}}),
    Row("GET /usage", MEMBER),
    Row("GET /usage/{path}", MEMBER, _at("")),
    *(Row(f"GET /{page}", TOKEN) for page in ("spaces", "account", "people", "review")),
    Row("GET /people", MEMBER, lambda s: {"email": s.user("admin").email},
        granted=lambda answer: "listed" in answer.text),
    Row("GET /audit", ADMIN),
    Row("POST /password", TOKEN,
        lambda s: {"data": dict.fromkeys(("password", "password_again"), "a long password")}),
    Row("POST /new-token", TOKEN),
    Row("POST /revoke-links", TOKEN),
    Row("POST /revoke-token", ADMIN, lambda s: {"data": {"token": s.user("member").token}}),
    Row("POST /revoke-device", ADMIN, lambda s: {"data": {"device": s.colleagues_device()}}),
    Row("GET /person", ADMIN, lambda s: {"params": {"email": s.user("member").email}}),
    Row("POST /invite", MEMBER, lambda s: {"data": {"email": _invitee("guest")["user"]}}),
    Row("POST /revoke-invitation", ADMIN, lambda s: {"data": {"email": s.invited()}}),
    *(Row(f"POST /{page}", ADMIN,
          lambda s: {"data": {"email": s.user("member").email, "role": "admin"}})
      for page in ("role", "reset-password", "remove-person")),
    *(Row(f"{method} /join/{{secret}}", SECRET_URL, lambda s: {"secret": s.owners_token()})
      for method in ("GET", "POST")),
    Row("POST /new-space", MEMBER, lambda s: {"data": {"name": new_id().hex()}}),
    Row("GET /members", OWNER, lambda s: {"params": {"space": s.private_space()}}),
    *(Row(f"POST /{page}", OWNER, lambda s: {
        "data": {"space": s.private_space(), "email": "owner@example.org", "role": "member"}})
      for page in ("add-member", "remove-member")),
    # Last, since they change the session.
    Row("POST /sign-in", NOTHING, lambda s: {"data": {"token": s.owners_token()}}),
    Row("POST /sign-out", NOTHING),
]

CALLS = [
    Row("GetNode", VIEW, lambda s: {"node": s.file}),
    Row("List", VIEW, _ref("folder")),
    Row("Download", VIEW, _ref("file")),
    Row("Download", MEMBER, _ref("file", version=1)),
    *(Row(name, EDIT, _ref("file")) for name in ("Put", "CreateUpload", "TrashNode")),
    *(Row(name, EDIT, lambda s: {"upload_id": s.upload()})
      for name in ("GetUpload", "CommitUpload", "AbortUpload")),
    Row("CreateFolder", EDIT, _there),
    *(Row(name, needs, lambda s, source=source: {**_ref(source)(s), "to": _there(s)})
      for name in ("Move", "Copy") for needs, source in ((EDIT, "file"), (MEMBER, "unshared"))),
    Row("RestoreNode", MEMBER, _ref("deleted")),
    Row("GetVersions", MEMBER, _ref("file")),
    *(Row(name, MEMBER, _ref("folder")) for name in ("ListTrash", "GetChanges")),
    Row("DeleteVersion", ADMIN, _ref("file", version=1)),
    Row("PurgeTrash", ADMIN, _ref("folder")),
    Row("Negotiate", VIEW, lambda s: {"chunks": [s.hash()]}, granted=lambda got: not got.chunks),
    Row("Resolve", VIEW, lambda s: {"chunks": [s.hash()]}, granted=lambda got: got.locations),
    Row("Presign", EDIT, lambda s: {"pack": new_id(), "size": 1}),
    Row("Commit", EDIT, lambda s: {"pack": s.pack()}),
]
# fmt: on

# An owner of another tenant does these to their own tree.
THEIR_OWN = {
    *("GET /audit", "POST /invite", "POST /new-space"),
    *("GET /v1/snapshots", "POST /v1/snapshots", "GET /snapshots/", "POST /snapshots/"),
    "GET /usage/{path}",
    *(f"POST /v1/leases/{call}" for call in ("take", "keep", "release")),
    *("POST /v1/sync/configure", "POST /v1/sync/scan", "POST /v1/spaces"),
    *("POST /v1/sync/tidy", "POST /v1/invitations"),
    *("POST /v1/sync/collect", "POST /v1/sync/import", "POST /v1/storage/presign", "Presign"),
    *("PUT /v1/content/{path}", "PUT /v1/tags/{tag}", "GET /v1/audit", "POST /v1/sync/push"),
    *("GET /usage", "POST /new-folder/{path}", "POST /upload/{path}"),
    *("POST /upload-piece/{path}", "POST /uploaded/{path}"),
}
