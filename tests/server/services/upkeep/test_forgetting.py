"""What reads a tenant's journal goes on once rows are forgotten."""

import json
from dataclasses import replace

import pytest

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.units import DAY
from bvfs.namespace.config import TreeConfig
from bvfs.protocol import wire
from bvfs_server.services import schedule
from bvfs_server.services.backup import backups
from bvfs_server.services.events import consumers, meter, webhooks
from bvfs_server.services.server import Server
from tests.clocks import later
from tests.server.images import Image
from tests.server.pages import signed_in
from tests.server.rest import Rest, ok
from tests.server.services.upkeep.test_recovery import recovered
from tests.server.sharing import new_user, revoke, share


@pytest.fixture
def expire(device, http, server, tenant):
    """Makes a past, and gives what lets a retention take all of it."""

    def run():
        device.call(wire.CONFIGURE, "retention", TreeConfig(retention="1d"))
        for number in range(5):
            Rest(http).put("kept", b"%d" % number)
            Rest(http).put("passing", b"%d" % number)
        ok(http.delete("/v1/nodes/root", params={"path": "passing"}))
        activities = ok(http.get("/v1/activities"))["items"]
        with later(3 * DAY):
            schedule.run(server, tenant.id, "lifecycle")
        return activities

    return run


def test_the_api_shows_what_is_left_and_refuses_the_rest(expire, http):
    activities = expire()
    assert ok(http.get("/v1/nodes/root/trash"))["items"] == []
    versions = ok(http.get("/v1/nodes/root/versions", params={"path": "kept"}))["items"]
    assert versions[0]["version"] == 5
    assert "passing" not in http.get("/v1/changes").text + http.get("/v1/activities").text
    for each in activities:
        assert http.get(f"/v1/activities/{each['id']}/changes").status_code in (404, 410)
    ok(http.get("/v1/changes"))
    ok(http.get("/v1/activities"))


def test_a_share_goes_a_month_after_its_end_and_the_log_still_names_it(api, http, server, tenant):
    def left_after(days):
        with later(days * DAY):
            schedule.run(server, tenant.id, "lifecycle")
        found = {str(each) for (each,) in server.pool.query(tenant.id, "SELECT id FROM share")}
        return {name for name, each in made.items() if each["id"] in found}

    made = {}
    with new_user(api, tenant) as guest:
        for kind, terms in ("link", {"link": True}), ("grant", {"user": guest.email}):
            for fate, expires in ("expired", "1d"), ("revoked", "900d"), ("lasting", "900d"):
                Rest(http).put(name := f"{fate} {kind}", b"x")
                made[name] = share(http, name, expires=expires, **terms)
        backups.back_up(server, tenant.id)
        image = Image(tenant)
        for kind in "link", "grant":
            revoke(http, made[f"revoked {kind}"])
    entries = server.pool.query(tenant.id, "SELECT id FROM audit")
    assert left_after(20) == set(made)
    assert left_after(40) == {"lasting link", "lasting grant"}
    assert set(entries) <= set(server.pool.query(tenant.id, "SELECT id FROM audit"))
    with signed_in(api.url, tenant.token) as form:
        page = form.get("/audit").text
    assert all(each in page for each in made)
    assert f"revoked a share with {guest.email}" in page and "revoked a link" in page

    backups.back_up(server, tenant.id)
    image.restore()
    with pytest.raises(BvfsError, match="later state"):
        backups.back_up(server, tenant.id)
    revoked = server.pool.query(tenant.id, "SELECT id::text FROM share WHERE revoked IS NOT NULL")
    assert set(revoked) == {(made[f"revoked {kind}"]["id"],) for kind in ("link", "grant")}


def test_a_webhook_hears_of_a_range_once(expire, server, tenant, monkeypatch):
    sent = []
    monkeypatch.setattr(webhooks, "_post", lambda _, body: sent.append(json.loads(body)))
    webhooks.add(server.pool, tenant.id, "http://127.0.0.1:1/")
    expire()
    while consumers.follow_journal(server, tenant.id, "notifier"):
        pass
    with tenant.session() as session:
        left = [change.seq for change in Rows(session).changes(1)]
    assert [event["seq"] for event in sent] == left
    assert "Forgotten" in {event["operation"] for event in sent}
    assert webhooks.rebuild(server, tenant.id) == left[-1]


def test_a_recovery_keeps_the_usage_and_no_forgotten_row(expire, server, tenant, new_database):
    backups.back_up(server, tenant.id)
    expire()
    meter.handle(server, tenant.id, 0)
    totals = meter.days(server.pool, tenant.id)
    assert sum(day.versions for day in totals) == 10
    backups.back_up(server, tenant.id)
    recovered(tenant, lost := replace(server.settings, database_url=new_database()))
    with Server(lost) as other:
        meter.handle(other, tenant.id, 0)
        assert meter.days(other.pool, tenant.id) == totals
        assert other.pool.query(tenant.id, "SELECT name FROM entry") == [(b"kept",)]
