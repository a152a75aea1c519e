"""Every role and share, against every route and call."""

import re
from contextlib import ExitStack, suppress
from functools import partial
from types import SimpleNamespace
from uuid import uuid4

import grpc
import pytest

from bvfs.model import operations as ops
from bvfs.model.errors import BvfsError
from bvfs.model.ids import new_id
from bvfs.namespace.conflicts.intents import Intent, fingerprint
from bvfs.protocol import wire
from bvfs_server.api.app import ROUTERS, create_app
from bvfs_server.services.accounts import tenants, tokens, users
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.files import conflicts
from bvfs_server.services.sharing.access import Ref
from tests.server.clients import Device, content_of, digest, new_file, new_folder, pack_of
from tests.server.leasing import Lessee
from tests.server.pages import Form
from tests.server.rest import ok
from tests.server.rights import CALLS, PAGES, ROUTES, SECRET, THEIR_OWN, Needs
from tests.server.rpc import METHODS, rpc_client
from tests.server.searching import catch_up
from tests.server.sharing import new_user, revoke, share
from tests.server.spaces import let_in, make_released, new_space, put_out, url_of
from tests.servers import http_client

STANDING = {
    "no token": Needs.NOTHING,
    "a link's secret as a token": Needs.NOTHING,
    "another tenant's owner": Needs.TOKEN,
    "guest with no share": Needs.TOKEN,
    "guest of another folder": Needs.TOKEN,
    "guest whose share was revoked": Needs.TOKEN,
    "view": Needs.VIEW,
    "edit": Needs.EDIT,
    "manage": Needs.MANAGE,
    "member": Needs.MEMBER,
    "admin": Needs.ADMIN,
    "owner": Needs.OWNER,
}
# Users of the organisation, who ask in its second space.
IN_A_SPACE = {
    "member who is not in the space": Needs.NOTHING,
    "owner who is not in the space": Needs.NOTHING,
    "owner who was removed from the space": Needs.NOTHING,
    "owner with a token of 0.1.0": Needs.NOTHING,
    "owner of the space": Needs.OWNER,
}
STANDING |= IN_A_SPACE
REFUSALS = {401, 403, 404, "UNAUTHENTICATED", "PERMISSION_DENIED", "NOT_FOUND"}


class Stage:
    """A tree with a scene for each row, under `top`, and whoever is put to the test."""

    def __init__(self, owner, colleague, rows):
        self.owner, self.colleague, self.http = owner, colleague, None
        top, outside = new_folder(b"top"), new_folder(b"outside")
        owner.upload(SECRET, b"old")
        self.scenes = [Scene(self, top.node, outside.node, number) for number in range(rows)]
        made = [op for scene in self.scenes for op in scene.operations]
        owner.apply(top, outside, new_folder(b"another"), *made)

    def as_theirs(self, make):
        """What the user makes; or else, if they cannot, what the owner does."""
        with suppress(AssertionError, BvfsError, KeyError):
            return make(self.http)
        return make(self.owner.http)


class Scene:
    def __init__(self, stage, top, outside, number):
        self._stage, self._owner, self.path = stage, stage.owner.http, f"top/{number}"
        folder = new_folder(b"%d" % number, top)
        file, deleted = (new_file(name, b"old", folder.node) for name in (b"file", b"deleted"))
        unshared, saw = new_file(b"%d" % number, b"old", outside), fingerprint(file.content)
        self.operations = [
            *(folder, file, deleted, unshared),
            Intent(ops.Save(1, file.node, 1, content_of(SECRET), None), saw),
            Intent(ops.Unlink(1, deleted.node, folder.node, b"deleted"), saw),
        ]
        self.folder, self.file, self.deleted, self.unshared = (
            made.node.hex() for made in (folder, file, deleted, unshared)
        )
        self.outside, self.knows_url = outside.hex(), False

    def device(self):
        return self._stage.as_theirs(Device).id

    def lessee(self):
        def holding(http):
            device = Lessee(http)
            device.take(f"/{self.path}/file".encode(), shared=True)
            return device.id

        return self._stage.as_theirs(holding)

    def hash(self):
        """A guest may name what their mount was shown."""
        self._stage.as_theirs(lambda http: Device(http).pull(0))
        return digest(SECRET)

    def pack(self):
        def staged(http):
            device = Device(http)
            assert device.welcome.tenant == self._stage.owner.welcome.tenant
            device.call(wire.HELLO, wire.FORMAT, device.id, "laptop", self.path.encode(), 0)
            return device.stage(pack_of(b"staged"))[0]

        return self._stage.as_theirs(staged)

    def upload(self):
        asked = {"parent": self.folder, "path": "new", "size": 0}
        made = self._stage.as_theirs(lambda http: ok(http.post("/v1/files", json=asked)))
        for part in made["parts"]:
            ok(self._owner.put(part["url"]))
        return made["upload_id"]

    def resumable(self, asked):
        url = self._stage.as_theirs(lambda http: http.post("/v1/tus", **asked).headers["location"])
        return url.rpartition("/")[2]

    def activity(self):
        ok(self._owner.put(f"/v1/content/{self.path}/undoable", content=b"old"))
        return ok(self._owner.get("/v1/activities", params={"limit": 1}))["items"][0]["id"]

    def snapshot(self):
        return ok(self._owner.post("/v1/snapshots", json={"name": f"at-{new_id().hex()}"}))["name"]

    def chat(self):
        ok(self._owner.post(f"/v1/nodes/{self.folder}/chats/talk/messages", json={"text": "hi"}))
        return "talk"

    def linked_file(self):
        ok(self._owner.post(f"/v1/nodes/{self.file}/links", json={"parent": self.folder}))
        return self.file

    def locked_file(self):
        self._stage.as_theirs(lambda http: ok(http.put(f"/v1/nodes/{self.file}/lock")))
        return self.file

    def unshared_path(self):
        return self.path.replace("top", "outside")

    def conflict_copy(self):
        path = f"{self.path}/file (conflict laptop 2027-01-01 120000)"
        ok(self._owner.put(f"/v1/content/{path}", content=b"old"))
        return path

    def conflict_seen(self):
        owner, ref = self._stage.space, Ref(path=self.conflict_copy().encode())
        return conflicts.view(owner.server, owner.caller, ref).seen

    def owners_token(self):
        return self._owner.headers["Authorization"].split()[1]

    def findable(self):
        self._stage.index()
        return "file"

    def link(self):
        return share(self._owner, self.path, link=True)

    def linked(self):
        return {"secret": self._spoilt(self.link()["url"].rpartition("/")[2])}

    def signed(self, method):
        owner, data = self._stage.owner, pack_of(b"staged")
        if method == "PUT":
            url = owner.stage(data)[1].url
        else:
            url, data = owner.call(wire.RESOLVE, (digest(SECRET),)).packs[0][1].url, None
        return {"key": self._spoilt(url).removeprefix("/v1/objects/"), "content": data}

    def _spoilt(self, secret):
        return secret if self.knows_url else secret[:-16] + "0" * 16

    def private_space(self):
        name, http = f"private{self.folder}", self._stage.colleague.http
        if name not in http.get("/v1/spaces").text:
            ok(http.post("/v1/spaces", json={"name": name}))
            ok(http.put(f"/v1/spaces/{name}/members/owner@example.org"))
        return name

    def user(self, role):
        """A new one in the organisation, with the id of their token."""
        with self._stage.tenant.session() as session:
            user = users.enrol(session, f"listed{uuid4()}@example.org", Role(role))
            return SimpleNamespace(email=user.email, token=tokens.issue(session, user.id).id)

    def invited(self):
        asked = {"user": f"{uuid4()}@example.org"}
        return ok(self._owner.post("/v1/invitations", json=asked))["user"]

    def colleagues_device(self):
        return Device(self._stage.colleague.http, "colleague").id.hex()


def outcome(row, asked, http, rpc):
    """None if it was granted."""
    method, _, route = row.route.partition(" ")
    if not route:
        try:
            return None if row.granted(rpc.call(row.route, **asked)) else 404
        except grpc.RpcError as error:
            return error.code().name
    url = re.sub(r"\{(\w+)\}", lambda name: str(asked[name[1]]), route)
    sent = {name: asked[name] for name in asked.keys() & {"params", "json", "content", "headers"}}
    answer = http.request(method, url, **sent)
    if answer.is_success or answer.status_code == row.status:
        return None if row.granted(answer) else 404
    assert SECRET not in answer.content
    return answer.status_code


def page_outcome(row, asked, form):
    method, route = row.route.split()
    url = route.format(**asked)
    if method == "POST":
        form.load("/sign-in")
        answer = form.submit(url, asked.get("files"), **asked.get("data", {}))
    else:
        answer = form.get(url, params=asked.get("params"))
    if (
        answer.headers.get("location", "").partition("?")[0].endswith("/sign-in")
        and row.needs > Needs.NOTHING
    ):
        return 401
    return answer.status_code if answer.is_error else None if row.granted(answer) else 404


def token_of(who, stage, stack, api, tenant, other_tenant):
    owner = stage.owner.http
    if STANDING[who] is Needs.NOTHING:
        return share(owner, "top", link=True)["url"].rpartition("/")[2] if "link" in who else ""
    if "tenant" in who:
        return other_tenant.token
    user = stack.enter_context(
        new_user(api, tenant, Role.GUEST if who not in set(Role) else Role(who))
    )
    if who in ("view", "edit", "manage"):
        share(owner, "top", user=user.email, permission=who)
    elif "another" in who:
        share(owner, "another", user=user.email, permission="manage")
    elif "revoked" in who:
        made = share(owner, "top", user=user.email, permission="manage")
        Device(user.http).pull(0)
        revoke(owner, made)
    return user.token


def token_in_a_space(who, stack, api, tenant, space):
    user = stack.enter_context(new_user(api, tenant, Role(who.split()[0])))
    if "not in" not in who:
        let_in(space, user.email, Role.OWNER)
    if "removed" in who:
        put_out(space, user.email)
    if "0.1.0" in who:
        make_released(tenant, user.token)
    return user.token


@pytest.mark.parametrize("who", STANDING)
def test_each_gets_what_the_table_gives_them_and_no_more(who, api, tenant, other_tenant):
    rows = [row for row in ROUTES + PAGES + CALLS if not is_beside_the_point(who, row)]
    allowed = [row for row in rows if row.needs <= STANDING[who]]
    wrong = []
    with ExitStack() as stack:
        colleague = stack.enter_context(new_user(api, tenant, Role.MEMBER))
        url, name, organisation = api.url, None, tenant
        if who in IN_A_SPACE:
            space = new_space(tenant, name := "design")
            let_in(space, colleague.email)
            token = token_in_a_space(who, stack, api, tenant, space)
            colleague.http.base_url = url = url_of(api, tenant := space)
        device = Device(stack.enter_context(http_client(url, tenant.token)))
        stage = Stage(device, colleague, len(allowed) + 1)
        stage.tenant, stage.space = organisation, tenant
        if who not in IN_A_SPACE:
            token = token_of(who, stage, stack, api, tenant, other_tenant)
        form = stack.enter_context(Form(url))
        form.load("/sign-in")
        form.submit("/sign-in", token=token)  # One who cannot goes on without.
        stage.index = partial(catch_up, tenant)
        http = stage.http = stack.enter_context(http_client(url, token))
        if not token:
            del http.headers["Authorization"]
        rpc = stack.enter_context(rpc_client(api.grpc, token, name))
        untouched, *scenes = stage.scenes
        for row in rows:
            asked = row.asks(scenes.pop() if row in allowed else untouched)
            before = tenants.usage(tenant.server.pool, tenant.id)
            got = page_outcome(row, asked, form) if row in PAGES else outcome(row, asked, http, rpc)
            is_unchanged = tenants.usage(tenant.server.pool, tenant.id) == before
            if not (got is None if row in allowed else got in REFUSALS and is_unchanged):
                wrong.append((row.route, row.needs.name, got))
    assert wrong == []


def is_beside_the_point(who, row):
    if "another folder" in who:  # They may send bytes, for a file of their own.
        return "presign" in row.route.lower()
    return "tenant" in who and row.route in THEIR_OWN


def test_the_holder_of_a_secret_url_needs_no_token(api, device):
    (scene,) = Stage(device, None, 1).scenes
    scene.knows_url = True
    with http_client(api.url, "wrong") as http:
        for row in ROUTES:
            if row.needs is Needs.SECRET_URL:
                assert outcome(row, row.asks(scene), http, None) is None, row.route


def test_the_table_holds_every_route_and_call(server):
    routes = [*create_app(server).routes, *(each for part in ROUTERS for each in part.routes)]
    served = {
        f"{method} {route.path_format}"
        for route in routes
        for method in getattr(route, "methods", ())
    }
    assert {row.route for row in ROUTES + PAGES} == served
    assert {row.route for row in CALLS} == METHODS.keys()
