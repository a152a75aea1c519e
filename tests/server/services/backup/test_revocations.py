from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from uuid import uuid4

import httpx
import pytest
from click.testing import CliRunner

from bvfs.model.errors import BvfsError
from bvfs_server.cli.commands import bvfs_server
from bvfs_server.db import records
from bvfs_server.errors import Unauthenticated
from bvfs_server.services.accounts import audit, sessions, tokens, users
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.backup import backups
from bvfs_server.services.events import webhooks
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep import recovery
from tests.server.clients import Device
from tests.server.images import Image
from tests.server.pages import signed_in
from tests.server.rest import ok
from tests.server.sharing import revoke, share
from tests.servers import administer

PASSWORD = "a long password"


def new_member(tenant, role=Role.MEMBER, email=None):
    user, token = users.add(tenant.server.pool, tenant.id, email or f"{uuid4()}@example.org", role)
    return user.email, token


def is_stored(tenant):
    with tenant.session() as session:
        present = list(records.dump(session))
    return list(backups.stored_records(backups.archive_of(tenant.server, tenant.id))) == present


def run(server, *line):
    arguments = [*map(str, line)]
    return CliRunner().invoke(bvfs_server, arguments, PASSWORD, server.settings.environment())


@pytest.mark.parametrize("store_works", [True, False])
def test_a_revocation_is_in_the_store_or_says_that_it_is_not(
    api, rest, http, guest, server, tenant, store_works
):
    rest.put("file", b"data")
    email, _ = new_member(tenant)
    token = tokens.every(server.pool, tenant.id)[-1].id
    hook, device = webhooks.add(server.pool, tenant.id, api.url), Device(http)
    link, other = (share(http, "file", link=True) for _ in "12")
    grant = share(http, "file", user=guest.email, permission="edit")
    backups.back_up(server, tenant.id)
    folder = server.store.inner.root / str(tenant.id) / "records"
    if not store_works:
        folder.rename(aside := folder.with_name("aside"))
        folder.touch()

    def verify(is_acknowledged, said):
        assert is_acknowledged == store_works, said
        assert is_stored(tenant) if store_works else "is not in the store" in said

    with signed_in(api.url, tenant.token) as form:
        for ask in (
            lambda: http.delete(f"/v1/shares/{link['id']}"),
            lambda: http.delete(f"/v1/shares/{link['id']}"),
            lambda: form.submit("/revoke/", share=other["id"]),
            lambda: http.post("/v1/shares", json={"path": "file", "user": guest.email}),
            lambda: form.submit("/shares/file", user=guest.email, expires="1h"),
            lambda: http.delete(f"/v1/shares/{grant['id']}"),
            lambda: http.delete(f"/v1/devices/{device.id.hex()}"),
        ):
            answer = ask()
            verify(answer.status_code < 400, answer.text)
    assert ok(http.get("/v1/shares")) == []
    within = "--tenant", tenant.name
    for line in (
        ("token", "revoke", token, *within),
        ("user", "role", email, "guest", *within),
        ("user", "password", email),
        ("user", "remove", email, *within),
        ("webhook", "remove", hook.id, *within),
        ("tenant", "suspend", tenant.name),
    ):
        result = run(server, *line)
        verify(result.exit_code == 0, f"{result.output}{result.exception}")
    assert http.get("/v1/me").status_code == 403
    if not store_works:
        folder.unlink()
        aside.rename(folder)


def test_recover_brings_back_nothing_that_was_revoked(
    rest, server, tenant, other_tenant, new_database
):
    rest.put("file", b"data")
    email, token = new_member(tenant)
    new_member(other_tenant, email=email)
    users.set_password(server.pool, tenant.id, email, "the old password")
    users.remove(server.pool, other_tenant.id, email)
    links = [share(rest.http, "file", link=True) for _ in range(20)]
    for each in tenant, other_tenant:
        backups.back_up(server, each.id)
    with ThreadPoolExecutor(20) as threads:  # More than the pool has connections.
        list(threads.map(lambda link: revoke(rest.http, link), links))
    assert httpx.get(links[0]["url"], trust_env=False).status_code == 404
    assert run(server, "user", "password", email).exit_code == 0
    revoked = tokens.every(server.pool, tenant.id)[-1].id
    administer(server.settings, "token", "revoke", revoked, "--tenant", tenant.name)

    administer(settings := replace(server.settings, database_url=new_database()), "migrate")
    with Server(settings) as new:
        for each in other_tenant, tenant:  # The first one brings the account.
            recovery.recover(new, each.id)
        with new.pool.session(tenant.id) as session:
            assert session.query("SELECT count(*), count(revoked) FROM share") == [(20, 20)]
        assert users.check_password(new.pool, [tenant.id], email, PASSWORD)
        with pytest.raises(Unauthenticated):
            tokens.authenticate(new.pool, token)


def test_a_removed_users_password_does_not_come_back_with_the_address(server, tenant, other_tenant):
    def opens(home):
        try:
            return bool(sessions.sign_in(server, email, PASSWORD, "here", home.name))
        except Unauthenticated:
            return False

    email, _ = new_member(tenant)
    users.set_password(server.pool, tenant.id, email, PASSWORD)
    users.remove(server.pool, tenant.id, email)
    for each in tenant, other_tenant:
        new_member(each, email=email)
    assert (opens(tenant), opens(other_tenant)) == (False, False)
    for each in tenant, other_tenant:
        users.set_password(server.pool, each.id, email, PASSWORD)
    users.remove(server.pool, tenant.id, email)
    new_member(tenant, email=email)
    assert (opens(tenant), opens(other_tenant)) == (False, True)
    users.set_password(server.pool, tenant.id, email, PASSWORD)
    assert opens(tenant)


@pytest.mark.parametrize("tree_changed", [False, True])
def test_a_database_that_went_back_revokes_again_what_the_store_has(
    rest, server, tenant, tree_changed
):
    rest.put("file", b"data")
    _, token = new_member(tenant)
    link, kept = (share(rest.http, "file", link=True) for _ in "12")
    backups.back_up(server, tenant.id)
    image = Image(tenant)
    if tree_changed:
        rest.put("other", b"data")
    revoke(rest.http, link)
    token_id = tokens.every(server.pool, tenant.id)[-1].id
    assert run(server, "token", "revoke", token_id, "--tenant", tenant.name).exit_code == 0

    def verify():
        codes = [httpx.get(each["url"], trust_env=False).status_code for each in (link, kept)]
        assert codes == [404, 200]
        with pytest.raises(Unauthenticated):
            tokens.authenticate(server.pool, token)

    image.restore()
    with pytest.raises(BvfsError, match="later state"):
        backups.back_up(server, tenant.id)
    verify()
    image.restore()
    recovery.take_over(server, tenant.id)
    assert is_stored(tenant)
    verify()
    assert audit.entries(server.pool, tenant.caller, action="share.revoke").items


def test_a_link_that_is_used_up_is_so_in_the_store(rest, server, tenant):
    rest.put("folder/file", b"data")
    links = [share(rest.http, p, link=True, max_downloads=1) for p in ("folder", "folder/file")]
    backups.back_up(server, tenant.id)
    for link in links:
        assert httpx.get(link["url"], trust_env=False).status_code == 200
        assert is_stored(tenant)
