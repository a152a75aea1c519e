import time
from contextlib import suppress
from uuid import UUID

import httpx
import pytest

from bvfs.model.operations import encode
from bvfs.model.units import MINUTE
from bvfs.protocol import wire
from bvfs_server.errors import Forbidden, Unauthenticated
from bvfs_server.services.accounts import tokens, users
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.files import edits
from bvfs_server.services.sharing.access import Ref
from bvfs_server.services.sync import journal
from tests.replicas import SAVES, devices
from tests.server.clients import Device, new_file, new_folder
from tests.server.rest import ok
from tests.server.sharing import new_user, revoke, share


def fetch(made):
    return httpx.get(made["url"], trust_env=False)


async def test_a_share_survives_every_editors_save(by_hand, api, tmp_path, rest, guest):
    rest.put("notes", b"first")
    link = share(rest.http, "notes", link=True)
    share(rest.http, "notes", user=guest.email)
    async with devices(tmp_path, api.url, "one") as (device,):
        for ways in *([way] for way in SAVES), ["sed", "git", "vim", "sed"]:
            for way in ways:
                await device.save(b"/notes", way.encode(), way)
                await device.sync()
            assert fetch(link).content == guest.rest.read("notes") == way.encode()
        await device.move(b"/notes", b"/renamed")
        await device.write(b"/notes", b"another file")
        await device.sync()
    assert fetch(link).content == b"sed"
    assert guest.rest.ask("GET", "content", "notes").status_code == 403
    assert {each["path"] for each in ok(rest.http.get("/v1/shares"))} == {"/renamed"}


async def test_a_share_stays_with_its_file_when_saves_use_one_temporary_name(
    by_hand, api, tmp_path, rest
):
    rest.put("public", b"first")
    link = share(rest.http, "public", link=True)
    async with devices(tmp_path, api.url, "one") as (device,):
        for turn, name in enumerate([b"/public", b"/private", b"/public", b"/private"]):
            await device.write(b"/tmp", b"%s %d" % (name, turn))
            await device.move(b"/tmp", name)
        await device.sync()
    assert fetch(link).content == b"/public 2"


def test_a_later_namesake_of_a_deleted_file_is_not_shared(device, rest, http):
    device.save(b"notes", b"public")
    link = share(http, "notes", link=True)
    ok(rest.ask("DELETE", "", "notes"))
    later = time.time_ns() + MINUTE + 10**6
    device.upload(b"private")
    time.sleep(0.01)  # The server takes a time up to a minute ahead of its own.
    device.apply(new_file(b"notes", b"private")._replace(time=later))
    assert fetch(link).status_code == 404


def test_revoking_and_expiry_hold_on_the_next_request(rest, guest, tenant):
    rest.put("folder/file", b"data")
    for end in "revoked = 1", "expires = 1":
        made = share(rest.http, "folder", user=guest.email), share(rest.http, "folder", link=True)
        assert guest.rest.read("folder/file") == b"data" and fetch(made[1]).is_success
        if end.startswith("revoked"):
            for each in made:
                revoke(rest.http, each)
        else:
            with tenant.session() as session:
                session.query(f"UPDATE share SET {end}")
        assert guest.rest.ask("GET", "content", "folder/file").status_code == 403
        assert fetch(made[1]).status_code == 404
        assert ok(rest.http.get("/v1/shares")) == []


@pytest.mark.parametrize("ending", ["revoke", "remove"])
def test_a_write_that_began_before_its_right_ended_saves_nothing(rest, guest, tenant, ending):
    rest.put("folder/file", b"data")
    folder = UUID(ok(rest.ask("GET", "", "folder"))["id"]).bytes
    made = share(rest.http, "folder", user=guest.email, permission="edit")
    share(rest.http, "folder", user=guest.email)
    server, device = tenant.server, Device(guest.http)
    as_it_began = tokens.authenticate(server.pool, guest.token)
    if ending == "revoke":
        revoke(rest.http, made)
    else:
        users.remove(server.pool, tenant.id, guest.email)

    with pytest.raises((Forbidden, Unauthenticated)):
        edits.put(server, as_it_began, Ref(path=b"folder/file"), [b"late"])
    sent = wire.Sent(1, encode(new_folder(b"late", folder)), None, None, False, None)
    with suppress(Forbidden):
        journal.push(
            server, as_it_began, wire.Push(device.id, device.welcome.epoch, 1, (sent,), ())
        )
    assert rest.read("folder/file") == b"data"
    assert rest.ask("GET", "", "folder/late").status_code == 404


def test_what_a_managing_guest_shared_ends_with_their_grant(api, rest, guest, tenant):
    rest.put("folder/file", b"data")
    rest.put("elsewhere", b"data")
    grant = share(rest.http, "folder", user=guest.email, permission="manage", expires="1h")
    other = share(rest.http, "elsewhere", link=True)
    with new_user(api, tenant) as friend:
        passed = share(guest.http, "folder", user=friend.email, permission="manage")
        link = share(friend.http, "folder/file", link=True)
        assert link["expires"] == passed["expires"] == grant["expires"]
        listed = [each["id"] for each in ok(guest.http.get("/v1/shares"))]
        assert listed == [grant["id"], passed["id"], link["id"]]
        assert guest.http.delete(f"/v1/shares/{other['id']}").status_code == 404
        revoke(rest.http, grant)
        assert friend.rest.ask("GET", "", "folder").status_code == 403
    assert (fetch(link).status_code, fetch(other).status_code) == (404, 200)


def test_removing_a_user_ends_their_links_and_grants_for_good(api, rest, guest, tenant):
    rest.put("file", b"data")
    with new_user(api, tenant, Role.MEMBER) as member:
        link = share(member.http, "file", link=True)
        share(member.http, "file", user=guest.email)
    users.remove(tenant.server.pool, tenant.id, member.email)
    assert fetch(link).status_code == 404 and guest.rest.read("file") == b"data"
    users.remove(tenant.server.pool, tenant.id, guest.email)
    assert guest.rest.ask("GET", "content", "file").status_code == 401
    assert ok(rest.http.get("/v1/shares")) == []


@pytest.mark.parametrize(
    ("terms", "status"),
    [
        ({}, 400),
        ({"link": True, "user": "owner@example.org"}, 400),
        ({"link": True, "permission": "edit"}, 400),
        ({"link": True, "expires": "0"}, 400),
        ({"link": True, "expires": "soon"}, 400),
        ({"link": True, "password": ""}, 400),
        ({"link": True, "max_downloads": 0}, 422),
        ({"link": True, "path": "missing"}, 404),
        ({"user": "owner@example.org", "password": "secret"}, 400),
        ({"user": "stranger"}, 400),
    ],
)
def test_terms_that_make_no_sense_share_nothing(http, terms, status):
    assert http.post("/v1/shares", json=terms).status_code == status
    assert ok(http.get("/v1/shares")) == []
