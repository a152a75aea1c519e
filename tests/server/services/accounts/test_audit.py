import httpx
import psycopg
import pytest

from bvfs.model.errors import BvfsError
from bvfs.protocol import wire
from bvfs_server.db.connections import connect
from bvfs_server.services.accounts import tenants, tokens, users
from bvfs_server.services.accounts.callers import Role
from tests.server.rest import ok
from tests.server.sharing import revoke, share


def test_the_log_tells_who_did_what_in_order(rest, device, tenant, other_tenant):
    pool, http = tenant.server.pool, rest.http
    rest.put("file", b"data")
    link = share(http, "file", link=True, password="open sesame")
    for password in "wrong", "open sesame":
        httpx.get(link["url"], auth=("", password), trust_env=False)
    revoke(http, link)
    rest.put("file", b"newer")
    ok(rest.ask("DELETE", "versions/1", "file"))
    device.call(wire.COLLECT, 0, False)
    ok(http.delete(f"/v1/devices/{device.id.hex()}"))
    user, token = users.add(pool, tenant.id, "audited@example.org", Role.MEMBER)
    users.set_password(pool, tenant.id, user.email, "open sesame")
    users.set_role(pool, tenant.id, user.email, Role.ADMIN)
    tokens.revoke(pool, tenant.id, tokens.every(pool, tenant.id)[-1].id)
    users.remove(pool, tenant.id, user.email)
    tenants.set_quota(pool, tenant.id, 10**9)
    assert http.post("/v1/shares", json={"path": "missing", "link": True}).is_error

    entries, cursor = [], ""
    while cursor is not None:
        page = ok(http.get("/v1/audit", params={"limit": 4, "cursor": cursor}))
        entries, cursor = entries + page["items"], page["next"]
    by = {
        "operator": ["tenant.create", "user.add", "token.create"],
        tenant.caller.email: ["device.add", "share.add"],
        f"link:{link['id']}": ["link.refused", "link.download"],
    }
    first = [(actor, action) for actor, actions in by.items() for action in actions]
    told = [(each["actor"], each["action"]) for each in reversed(entries)]
    assert told[: len(first)] == first
    assert [action for _, action in told[len(first) :]] == [
        *("share.revoke", "erase.versions", "erase.gc", "device.revoke", "user.add"),
        *("token.create", "user.password", "user.role", "token.revoke", "user.remove"),
        "tenant.quota",
    ]
    assert not any(secret in repr(entries) for secret in ("sesame", token, link["url"][-64:]))
    chosen = ok(http.get("/v1/audit", params={"action": "share", "since": "1h"}))["items"]
    assert [each["action"] for each in chosen] == ["share.revoke", "share.add"]
    with pytest.raises(BvfsError, match="revoked"):
        device.pull(0)


@pytest.mark.parametrize(
    "sql", ["UPDATE audit SET actor = ''", "DELETE FROM audit", "TRUNCATE audit"]
)
def test_the_log_is_append_only(sql, tenant, postgres):
    with pytest.raises(BvfsError, match="refuses"), tenant.session() as session:
        session.query(sql)
    with connect(postgres.url) as owner, pytest.raises(psycopg.errors.InsufficientPrivilege):
        owner.execute(sql)
