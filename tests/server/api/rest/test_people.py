from bvfs_server.services.accounts import users
from tests.server.rest import ok

ODD = "a/b?c#d%41@example.org"


def test_an_invitation_is_listed_changed_and_revoked_by_its_address(http):
    made = ok(http.post("/v1/invitations", json={"user": ODD.upper()}))
    route = "a%2Fb%3Fc%23d%2541@example.org"
    assert ok(http.put(f"/v1/users/{route}", json={"role": "guest"}))["user"] == ODD
    assert ok(http.get("/v1/users"))[0] == {
        "user": ODD,
        "role": "guest",
        "status": "invited",
        "inviter": "owner@example.org",
        "link_expires": made["expires"],
    }
    assert "not joined" in http.post(f"/v1/users/{route}/reset").text
    assert http.get(made["url"]).status_code == 200
    ok(http.delete(f"/v1/invitations/{route}"))
    assert (http.get(made["url"]).status_code, len(ok(http.get("/v1/users")))) == (404, 1)


def test_a_password_changes_only_with_the_old_one(http, tenant):
    ok(http.put("/v1/me/password", json={"new": "the first password"}))
    assert http.put("/v1/me/password", json={"new": "the second password"}).status_code == 403
    ok(
        http.put(
            "/v1/me/password", json={"old": "the first password", "new": "the second password"}
        )
    )
    email = tenant.caller.email
    assert users.check_password(tenant.server.pool, [tenant.id], email, "the second password")
