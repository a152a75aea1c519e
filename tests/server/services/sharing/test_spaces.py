"""Spaces on the server: who is in one, what they share, and what the operator does to them."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from uuid import uuid4

import httpx
import pytest

from bvfs.model.errors import BvfsError
from bvfs_server.db.connections import connect
from bvfs_server.db.migrate import MIGRATIONS, migrate
from bvfs_server.db.writing import writing
from bvfs_server.errors import NotInSpace, OverQuota, Unauthenticated
from bvfs_server.services import schedule
from bvfs_server.services.accounts import (
    audit,
    credentials,
    sessions,
    tenants,
    tokens,
    users,
)
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import spaces
from bvfs_server.services.upkeep import recovery
from bvfs_server.settings import Settings
from tests.mounts import noise
from tests.server import searching
from tests.server.clients import Device, read
from tests.server.images import Image
from tests.server.pages import signed_in
from tests.server.rest import Rest, ok
from tests.server.rpc import rpc_client
from tests.server.sharing import new_user, share
from tests.server.spaces import let_in, make_released, new_space, put_out, url_of
from tests.servers import administer, http_client, new_tenant, running_api

PASSWORD = "a long password"


@pytest.fixture
def space(tenant):
    yield (space := new_space(tenant))
    assert space.check() == []


@pytest.fixture
def inside(api, space):
    """An HTTP client of the space's owner."""
    with http_client(url_of(api, space), space.token) as client:
        yield client


@pytest.fixture
def member(api, tenant, space):
    """A member of the space, whose client asks there."""
    with new_user(api, tenant, Role.MEMBER) as user:
        let_in(space, user.email)
        user.http.base_url = url_of(api, space)
        yield user


def logged(tenant, action):
    found = tenant.server.pool.query(
        tenant.id, "SELECT actor, detail FROM audit WHERE action = ? ORDER BY time", action
    )
    return [tuple(each) for each in found]


def roles_in(space):
    return {each.email: each.role for each in users.members(space.server.pool, space.id)}


def test_every_way_in_names_a_space_and_defaults_to_the_first(api, tenant, space, rest, inside):
    rest.put("first", b"of all")
    Rest(inside).put("second", b"of few")
    assert (rest.names(), Rest(inside).names()) == (["first"], ["second"])
    assert Device(inside).missing(b"of all") and not Device(rest.http).missing(b"of all")
    assert ok(rest.http.get(f"/spaces/{tenant.name}/v1/me"))["tenant"] == str(tenant.id)
    assert ok(inside.get("/v1/me"))["space"] == "design"
    for name, shown in (None, "first"), ("design", "second"):
        with rpc_client(api.grpc, tenant.token, name) as rpc:
            assert [each.name for each in rpc.List(ref={"path": "/"}).items] == [shown]
    with rpc_client(api.grpc, tenant.token, "") as rpc:  # As from a script's unset variable.
        assert rpc.status("List") == "PERMISSION_DENIED"
    for unnamed in "/spaces//v1/me", "/spaces/%64esign/v1/me", "/spaces/a%00/v1/me":
        assert rest.http.get(unnamed).status_code == 404

    tus = {"Tus-Resumable": "1.0.0", "Upload-Length": "1", "Upload-Metadata": "path bmV3"}
    for led in inside.post("/v1/tus", headers=tus), inside.post("/v1/folders/"):
        assert led.headers["location"].startswith(f"{url_of(api, space)}/v1/")
    for each, http, found in (tenant, rest.http, []), (space, inside, ["/second"]):
        searching.catch_up(each)
        assert list(searching.paths(http, "few")) == found


def test_the_web_page_switches_spaces_and_stays_in_one(api, tenant, space, inside):
    Rest(inside).put("folder/plan", b"words")
    with signed_in(api.url, tenant.token) as form:
        assert 'href="/spaces/design/files/"' in form.get("/spaces").text
        assert form.get("/files/folder").status_code == 404
        for page in (
            "files/folder",
            "files/folder/plan",
            "shares/",
            "trash/",
            "search/?q=a",
            "usage",
        ):
            text = form.get(f"/spaces/design/{page}").raise_for_status().text
            text = text.replace('="/spaces/design/', "").replace('action="/sign-out', "")
            text = text.replace('="/static/', "").replace('href="/sign-in', "")
            text = text.replace('data-home="/spaces/design"', "")
            assert '="/' not in text and "Space: design" in text
        made = form.submit("/spaces/design/new-folder/", name="new")
        assert made.headers["location"].startswith("/spaces/design/files/")
    assert (Rest(inside).names(), read(space, b"/folder/plan")) == (["folder", "new"], b"words")
    with httpx.Client(trust_env=False) as stranger:
        answers = (stranger.get(f"{api.url}/spaces/{name}/sign-in") for name in ("design", "none"))
        assert [each.status_code for each in answers] == [200, 200]


def test_an_outsider_cannot_tell_a_space_from_none(api, tenant, other_tenant, space):
    for token in tenant.add_user(Role.ADMIN), tenant.add_user(Role.GUEST), other_tenant.token, "x":
        with http_client(api.url, token) as http:
            assert "design" not in http.get("/v1/spaces").text
            for address in "/spaces/{}/v1/me", "/v1/spaces/{}/members":
                real, none = (http.get(address.format(name)) for name in ("design", "absent"))
                assert real.is_client_error and real.status_code == none.status_code
                assert real.text == none.text.replace("absent", "design")
    assert new_space(other_tenant).id != space.id


def test_names_and_numbers_have_limits(http, tenant, space, monkeypatch):
    def status(name):
        return http.post("/v1/spaces", json={"name": name}).status_code

    bad = "", ".", "..", "a/b", "a b", "Design", "é", "a\0", "a\n", "-a", "a" * 64
    assert {status(name) for name in bad} == {400}
    assert (status("design"), status(tenant.name), status("a" * 63)) == (409, 409, 201)
    for limit, most, what in ("OWNED", 2, "that you own"), ("SPACES", 3, "of spaces is over"):
        monkeypatch.setattr(spaces, limit, most)
        with pytest.raises(BvfsError, match=what):
            new_space(tenant, "more")


@pytest.mark.parametrize("role", Role)
def test_a_role_in_the_space_decides_whom_one_may_add_and_remove(role, tenant, space):
    server, pool = tenant.server, tenant.server.pool
    (user, token), (other, _) = (
        users.add(pool, tenant.id, f"{uuid4()}@example.org", each)
        for each in (Role.GUEST, Role.ADMIN)
    )
    let_in(space, user.email, role)
    caller, done = tokens.authenticate(pool, token), set()
    for given in Role:
        for change, more in (spaces.add, [given]), (spaces.remove, []):
            try:
                change(server, caller, "design", other.email, *more)
                done.add((change, given))
            except BvfsError as error:
                assert "may not" in error.cause
                if change is spaces.add:
                    let_in(space, other.email, given)
                else:
                    put_out(space, other.email)
    allowed = {Role.OWNER: list(Role), Role.ADMIN: [Role.MEMBER, Role.GUEST]}.get(role, [])
    assert done == {(change, each) for change in (spaces.add, spaces.remove) for each in allowed}
    assert len(spaces.members(pool, caller, "design")) == (1 if role is Role.GUEST else 2)
    spaces.remove(server, caller, "design", user.email)  # Anyone may leave.
    assert roles_in(space) == {tenant.caller.email: "owner"}


def test_what_cannot_be_done_to_members_is_refused(http, tenant, other_tenant, space, member):
    outsider = users.add(tenant.server.pool, other_tenant.id, "out@example.org", Role.MEMBER)[0]
    own, before = f"/v1/spaces/design/members/{tenant.caller.email}", roles_in(space)
    for answer, cause in (
        (http.delete(own), "no owner"),
        (http.put(own, json={"role": "admin"}), "no owner"),
        (http.put(f"/v1/spaces/design/members/{outsider.email}"), "no user"),
        (http.delete(f"/v1/spaces/design/members/{outsider.email}"), "no user"),
        (http.put("/v1/spaces/design/members/a%00b"), "not an email"),
        (http.delete(f"/v1/spaces/{tenant.name}/members/{member.email}"), "the first space"),
    ):
        assert answer.is_client_error and cause in answer.text
    assert ok(http.put(own))["role"] == "owner"
    assert roles_in(space) == before


def test_the_organisations_owner_enters_a_private_space_only_on_record(api, http, tenant):
    with new_user(api, tenant, Role.MEMBER) as user:
        private, owner = new_space(tenant, "private", user.token), tenant.caller.email
    assert roles_in(private) == {user.email: "owner"}
    assert [each["role"] for each in ok(http.get("/v1/spaces"))] == ["owner", None]
    assert http.get("/spaces/private/v1/nodes/root").status_code == 403
    ok(http.put(f"/v1/spaces/private/members/{owner}"))
    ok(http.get("/spaces/private/v1/nodes/root"))
    for log in tenant, private:
        assert logged(log, "space.override") == [(owner, f"private: {owner}, as member")]
        assert logged(log, "space.create") == [(user.email, "private")]


def test_removal_covers_every_space_and_orphans_none(api, tenant, space, member):
    pool, private = tenant.server.pool, new_space(tenant, "private", member.token)
    member.rest.put("file", b"theirs")
    link, device = share(member.http, "file", link=True)["url"], Device(member.http)
    assert "design" not in link and httpx.get(link, trust_env=False).content == b"theirs"
    administer(tenant.server.settings, "user", "remove", member.email, "--tenant", tenant.name)
    assert member.http.get("/v1/me").status_code == 401
    assert httpx.get(link, trust_env=False).status_code == 404
    assert roles_in(private) == roles_in(space) == {tenant.caller.email: "owner"}
    assert logged(private, "space.inherit") and not logged(space, "space.inherit")
    token = users.add(pool, tenant.id, member.email, Role.MEMBER)[1]
    member.http.headers["Authorization"] = f"Bearer {token}"
    assert member.http.get("/v1/me").status_code == 403
    let_in(space, member.email)
    with pytest.raises(BvfsError, match="revoked"):
        device.pull(0)


def test_a_request_that_waits_is_refused_once_its_user_is_removed(space, inside, member):
    device = Device(member.http)
    head = device.pull(0).head
    with ThreadPoolExecutor() as threads:
        pull = threads.submit(device.pull, head, 20)
        asked = {"cursor": "now", "wait": 20}
        changes = threads.submit(member.http.get, "/v1/changes", params=asked)
        time.sleep(0.5)
        put_out(space, member.email)
        Rest(inside).put("later", b"not for them")
        with pytest.raises(BvfsError, match="not a member of a space named 'design'"):
            pull.result()
        assert changes.result().status_code == 403
    let_in(space, member.email)
    assert device.pull(head).head > head
    put_out(space, member.email)
    let_in(space, member.email, Role.GUEST)
    share(inside, "later", user=member.email)
    with pytest.raises(BvfsError, match="revoked"):  # It has the catalog of a member.
        device.pull(head)


def test_a_guest_of_a_space_has_only_its_shares(api, http, space, inside, guest):
    for name in "shown", "hidden":
        Rest(inside).put(name, name.encode())
    assert share(inside, "shown", user=guest.email)["url"] == url_of(api, space)
    assert ok(guest.http.get("/v1/shares")) == ok(http.get("/v1/shares")) == []
    guest.http.base_url = url_of(api, space)
    assert guest.rest.read("shown") == b"shown"
    assert guest.http.get("/v1/content/hidden").status_code == 403
    Device(guest.http, "guests").pull(0)
    assert [each["name"] for each in ok(inside.get("/v1/devices"))] == ["guests"]
    assert ok(http.get("/v1/devices")) == []
    put_out(space, guest.email)
    assert ok(inside.get("/v1/shares")) == []


def test_a_released_token_and_its_session_reach_only_the_first_space(http, tenant, space):
    server, email = tenant.server, tenant.caller.email
    make_released(tenant, tenant.token)
    assert [each["first"] for each in ok(http.get("/v1/spaces"))] == [True]
    ok(http.get(f"/spaces/{tenant.name}/v1/me"))
    for answer in (
        http.get("/spaces/design/v1/me"),
        http.get("/v1/spaces/design/members"),
        http.put(f"/v1/spaces/design/members/{email}"),
        http.post("/v1/spaces", json={"name": "new"}),
    ):
        assert "only the first" in answer.text
    with pytest.raises(BvfsError, match="only the first"):
        sessions.authenticate(
            server, sessions.sign_in_with_token(server, tenant.token, ""), "design"
        )
    users.set_password(server.pool, tenant.id, email, PASSWORD)
    secret = sessions.sign_in(server, email, PASSWORD, "", tenant.name)
    by_password = sessions.authenticate(server, secret, "design")
    assert by_password._replace(standing=b"") == space.caller._replace(token=b"")
    with pytest.raises(NotInSpace):
        sessions.authenticate(server, secret, "absent")


def test_writers_of_several_spaces_cannot_pass_the_quota_together(tenant):
    pool, together = tenant.server.pool, threading.Barrier(4)
    tenants.set_quota(pool, tenant.id, 100)
    four = [tenant, *(new_space(tenant, f"space{number}") for number in range(3))]

    def charge(each):
        try:
            with writing(pool, each.id) as tx:
                tx.charge(40)
                together.wait(20)  # Each has found room.
        except OverQuota:
            return 0
        return 40

    for _ in range(10):
        with ThreadPoolExecutor(4) as threads:
            charged = list(threads.map(charge, four))
        assert sum(charged) == tenants.usage(pool, tenant.id).used_in_all == 80
        for each, size in zip(four, charged, strict=True):
            with writing(pool, each.id) as tx:
                tx.charge(-size)


def test_one_spaces_files_use_the_quota_of_all(rest, tenant, space, inside):
    administer(tenant.server.settings, "quota", tenant.name, "1000")
    rest.put("file", noise(1, 600))
    device = Device(inside)
    assert device.pull(0).terms.quota == (1000, 600)
    for refused in noise(2, 500), noise(1, 600):  # Spaces share no chunks.
        with pytest.raises(BvfsError, match="quota"):
            device.save(b"file", refused)
    device.save(b"file", noise(2, 400))
    assert administer(tenant.server.settings, "quota", tenant.name)["used_bytes"] == 1000


def test_the_operator_names_an_organisation_or_one_space(tenant, space, inside, tmp_path):
    def ask(*line, status=0):
        return administer(tenant.server.settings, *line, status=status)

    whole, one = ("--tenant", tenant.name), ("--tenant", space.name)
    Rest(inside).put("file", b"data")
    link = share(inside, "file", link=True)["url"]
    ask("placement", "set", "hot", (tmp_path / "region").as_uri(), *whole)
    ask("lifecycle", *whole, "--trash", "30d")
    later = new_space(tenant, "later")
    ask("lifecycle", "--tenant", f"{tenant.name}/{tenant.name}", "--trash", "none")
    for each in space, later:
        assert ask("placement", "list", "--tenant", each.name)[0]["url"].endswith("/region")
        assert ask("lifecycle", "--tenant", each.name)["trash_seconds"] == 30 * 86400
    schedule.run(tenant.server, space.id, "tiering")
    assert list((tmp_path / "region" / str(space.id)).rglob("packs/*"))

    assert [each["tenant"] for each in ask("backup", *whole)] == [
        tenant.name,
        space.name,
        later.name,
    ]
    assert [each["tenant"] for each in ask("scrub", *one)] == [space.name]
    ask("rebuild", "meter", *whole)
    assert {each["tenant"]: each["bytes"] for each in ask("usage", *whole)}[space.name] == 4
    hook = ask("webhook", "add", "http://127.0.0.1/unused", *one)
    assert ask("webhook", "list", *whole) == []
    ask("webhook", "remove", hook["id"], *one)
    assert ask("user", "list", *one) == [{"user": tenant.caller.email, "role": "owner"}]
    for line in (
        ("user", "add", "new@example.org", *one),
        ("user", "remove", tenant.caller.email, *one),
        ("token", "create", tenant.caller.email, *one),
        ("tenant", "suspend", space.name),
        ("quota", space.name, "1G"),
    ):
        assert "whole organisation" in ask(*line, status=1)

    for action, codes in ("suspend", (403, 404)), ("resume", (200, 200)):
        ask("tenant", action, tenant.name)
        answers = inside.get("/v1/me"), httpx.get(link, trust_env=False)
        assert tuple(each.status_code for each in answers) == codes


def test_recover_brings_back_spaces_as_their_organisation_has_them(
    own_server, new_database, tmp_path
):
    pool = own_server.pool
    with new_tenant(own_server) as tenant:
        stays, leaves, gone = (
            users.add(pool, tenant.id, f"{name}@example.org", Role.MEMBER) for name in "abc"
        )
        made = [new_space(tenant, f"space{number}") for number in range(4)]
        space, private = made[0], new_space(tenant, "private", gone[1])
        for user, _ in stays, leaves:
            let_in(space, user.email)
        with (
            running_api(own_server.settings, tmp_path) as api,
            http_client(url_of(api, space), tenant.token) as http,
        ):
            Device(http).save(b"file", b"twelve bytes")
        administer(own_server.settings, "backup")
        put_out(space, leaves[0].email)
        # These reach only the first space's backup.
        users.remove(pool, tenant.id, gone[0].email)
        tenants.set_quota(pool, tenant.id, 5)
        backups.back_up(own_server, tenant.id)

    settings = replace(own_server.settings, database_url=new_database())
    migrate(settings.database_url)
    with Server(settings) as new:
        with pytest.raises(BvfsError, match="first space"):
            recovery.recover(new, space.id)
        assert len(administer(settings, "recover")) == 6
        assert tokens.authenticate(new.pool, stays[1], "space0").tenant == space.id
        with pytest.raises(NotInSpace):
            tokens.authenticate(new.pool, leaves[1], "space0")
        assert roles_in(replace(private, server=new)) == {tenant.caller.email: "owner"}
        assert read(replace(space, server=new), b"/file") == b"twelve bytes"
        head = tenants.usage(new.pool, private.id)
        assert (head.quota_bytes, head.used_in_all) == (5, 12)
    assert administer(settings, "check", "--data")["ok"]


def test_a_database_that_went_back_removes_a_member_again(server, space, member):
    backups.back_up(server, space.id)
    image = Image(space)
    put_out(space, member.email)
    image.restore()
    ok(member.http.get("/v1/me"))
    recovery.take_over(server, space.id)
    assert member.http.get("/v1/me").status_code == 403
    assert audit.entries(server.pool, space.caller, action="space.remove").items


def test_the_migration_gives_each_organisation_the_password(new_database, monkeypatch, tmp_path):
    url, account, homes = new_database(), uuid4(), {"one": uuid4(), "two": uuid4()}
    with monkeypatch.context() as patch:
        patch.setattr("bvfs_server.db.migrate.MIGRATIONS", MIGRATIONS[:12])
        migrate(url)
    with connect(url) as old:
        hashed = credentials.hash_password(PASSWORD)
        add = "INSERT INTO account VALUES (%s, 'a@example.org', %s, 0, %s)"
        old.execute(add, (account, hashed, list(homes.values())))
        for used, (name, home) in enumerate(homes.items(), 1):
            old.execute("INSERT INTO tenant VALUES (%s, %s, 'plan', 'active', 0)", (home, name))
            old.execute("INSERT INTO head VALUES (%s, 0, 1, %s, 10)", (home, used))
            old.execute("INSERT INTO membership VALUES (%s, %s, 'owner')", (home, account))
    migrate(url)
    with Server(Settings(url, tmp_path.as_uri())) as server:

        def sign_in(name):
            return sessions.authenticate(
                server, sessions.sign_in(server, "a@example.org", PASSWORD, "", name)
            )

        assert {name: sign_in(name).tenant for name in homes} == homes
        made = spaces.create(server.pool, sign_in("two"), "design")
        assert tenants.usage(server.pool, made.id)[2:] == (0, 10, 2)
        users.set_password(server.pool, homes["one"], "a@example.org", "another password")
        assert sign_in("two")
        with pytest.raises(Unauthenticated):
            sign_in("one")
        assert "--tenant" in administer(
            server.settings, "user", "password", "a@example.org", status=1
        )
