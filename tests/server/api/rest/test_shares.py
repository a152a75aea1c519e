import httpx

from bvfs.model.operations import DropSnapshot, TakeSnapshot
from bvfs_server.services.accounts import users
from bvfs_server.services.accounts.callers import Role
from tests.server.rest import ok
from tests.server.sharing import new_user, share


def refusal(http, path, **terms):
    answer = http.post("/v1/shares", json={"path": path, **terms})
    assert answer.is_client_error
    return answer.json()["cause"]


def test_sharing_again_sets_the_terms(rest, http, guest):
    rest.put("folder/file", b"data")
    first = share(http, "folder", user=guest.email, permission="manage")
    link = share(guest.http, "folder/file", link=True)
    shorter = share(http, "folder", user=guest.email, permission="manage", expires="1h")
    assert [each["expires"] for each in ok(http.get("/v1/shares"))] == [shorter["expires"]] * 2
    share(http, "folder", user=guest.email)
    (left,) = ok(http.get("/v1/shares"))
    assert (left["id"], left["permission"]) == (first["id"], "view")
    assert guest.rest.ask("DELETE", "", "folder/file").status_code == 403
    assert httpx.get(link["url"], trust_env=False).status_code == 404


def test_no_share_tells_of_a_limit_that_does_not_hold(api, rest, http, guest, tenant):
    rest.put("top/folder/file", b"data")
    share(http, "top", user=guest.email, permission="edit")
    assert "edit this, through the share of /top" in refusal(http, "top/folder", user=guest.email)
    assert "whole tree" in refusal(http, "top", user=tenant.caller.email)
    with new_user(api, tenant) as manager:
        share(http, "top/folder", user=manager.email, permission="manage")
        assert "another share" in refusal(manager.http, "top/folder", user=guest.email)
        assert "already manage" in refusal(manager.http, "top/folder", user=manager.email)
    users.set_role(tenant.server.pool, tenant.id, guest.email, Role.MEMBER)
    assert [each["permission"] for each in ok(http.get("/v1/shares"))] == ["manage"] * 2


def test_the_shares_above_a_file_are_listed_on_request(rest, http):
    rest.put("folder/file", b"data")
    made = share(http, "folder", link=True, name="For the bank")
    assert ok(http.get("/v1/shares?path=folder/file")) == []
    (found,) = ok(http.get("/v1/shares?path=folder/file&above=true"))
    assert (found["name"], found["ending"]) == ("For the bank", made["url"][-6:])
    assert "printable" in refusal(http, "folder", link=True, name="a\0")


def test_deleting_a_snapshot_is_audited(device, http, tenant):
    device.apply(TakeSnapshot(1, "before"), DropSnapshot(1, "before"))
    (entry,) = ok(http.get("/v1/audit?action=snapshot.delete"))["items"]
    assert (entry["actor"], entry["detail"]) == (tenant.caller.email, "before")
