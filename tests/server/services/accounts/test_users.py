import pytest

from bvfs.model.errors import BvfsError
from bvfs.protocol import wire
from bvfs_server.errors import Unauthenticated
from bvfs_server.services.accounts import tenants, tokens, users
from bvfs_server.services.accounts.callers import Role
from tests.server.clients import Device, read
from tests.servers import http_client

EMAIL = "member@example.org"


def test_a_token_ends_by_expiry_or_revocation_and_is_stored_hashed(tenant):
    pool = tenant.server.pool
    with tenant.session() as session:
        lasting, expired = (
            tokens.issue(session, tenant.caller.account, "", t) for t in (10**30, 0)
        )
        stored = repr(session.query("SELECT token::text FROM token"))
    assert lasting.secret[-64:] not in stored
    caller = tokens.authenticate(pool, lasting.secret)
    assert caller.token.hex() in stored
    assert caller._replace(token=tenant.caller.token) == tenant.caller
    tokens.revoke(pool, tenant.id, lasting.id)
    for token in lasting, expired:
        with pytest.raises(Unauthenticated):
            tokens.authenticate(pool, token.secret)


def test_a_token_opens_only_its_own_tenant(tenant, other_tenant):
    with pytest.raises(Unauthenticated):
        moved = tenant.token.replace(tenant.id.hex, other_tenant.id.hex)
        tokens.authenticate(tenant.server.pool, moved)


def test_a_suspended_tenant_is_refused(tenant, http):
    tenants.set_status(tenant.server.pool, tenant.id, "suspended")
    assert http.get("/v1/me").status_code == 403


def test_removing_a_user_revokes_tokens_and_devices_and_keeps_files(api, tenant):
    pool = tenant.server.pool
    with http_client(api.url, users.add(pool, tenant.id, EMAIL, Role.MEMBER)[1]) as http:
        device = Device(http)
        device.save(b"a", b"theirs")
        users.remove(pool, tenant.id, EMAIL.upper())
        _, new_token = users.add(pool, tenant.id, EMAIL, Role.MEMBER)
        assert http.get("/v1/me").status_code == 401
        http.headers["Authorization"] = f"Bearer {new_token}"
        with pytest.raises(BvfsError, match="revoked"):
            device.pull(0)
    assert read(tenant, b"/a") == b"theirs"


def test_a_device_and_an_upload_are_their_users(api, tenant, device):
    pack, _ = device.stage(b"bytes")
    with http_client(api.url, tenant.add_user(Role.ADMIN)) as http:
        other = Device(http)
        with pytest.raises(BvfsError, match="no such upload"):
            other.call(wire.COMMIT_PACK, pack)
        with pytest.raises(BvfsError, match="another user's"):
            other.call(wire.HELLO, wire.FORMAT, device.id, "mine", b"/", 0)
        other.id = device.id
        for attempt in lambda: other.pull(0), other.push:
            with pytest.raises(BvfsError, match="another user's"):
                attempt()


def test_the_last_owner_stays(tenant):
    pool, email = tenant.server.pool, tenant.caller.email
    with pytest.raises(BvfsError, match="no owner"):
        users.remove(pool, tenant.id, email)
    with pytest.raises(BvfsError, match="no owner"):
        users.set_role(pool, tenant.id, email, Role.ADMIN)
    assert tokens.authenticate(pool, tenant.token).role is Role.OWNER


def test_passwords_are_argon2(tenant):
    pool, email = tenant.server.pool, tenant.caller.email
    users.set_password(pool, tenant.id, email, "correct hörse")
    with tenant.session() as session:
        stored = session.one("SELECT password_hash FROM membership")
    assert stored[0].startswith("$argon2id$")
    opened = users.check_password(pool, [tenant.id], email, "correct hörse")
    assert opened == {tenant.id: (tenant.caller.account, stored[0])}
    for wrong in (email, "correct horse"), ("nobody@example.org", "correct hörse"):
        with pytest.raises(Unauthenticated):
            users.check_password(pool, [tenant.id], *wrong)
