"""The past, in Chromium."""

import random

from playwright.sync_api import expect

from bvfs_server.services.accounts import tenants
from bvfs_server.services.events import meter
from tests.server.pages import PLAN
from tests.server.searching import catch_up


def test_compare_versions_and_restore_one(me, rest):
    for day in ("Monday", "Tuesday", "Friday"):
        rest.put("plan.md", PLAN.format(day).encode())
    me.goto("/files/plan.md")
    expect(me.locator("pre")).to_contain_text("Friday")
    me.look("file")
    me.click("Versions")
    me.look("versions")
    me.get_by_role("link", name="Changes").first.click()
    expect(me.locator("del")).to_have_text("-Ship on Tuesday.")
    expect(me.locator("ins")).to_have_text("+Ship on Friday.")
    me.fill("From version", "1")
    me.click("Compare")
    expect(me.locator("del")).to_have_text("-Ship on Monday.")
    me.look("diff")
    me.click("Versions")
    me.click("Restore", me.get_by_role("row").last)
    expect(me.locator("pre")).to_contain_text("Monday")
    assert len(rest.items("versions", "plan.md")) == 4


def test_usage_and_search(me, rest, tenant):
    rest.put("Projects/plan.md", PLAN.format("Friday").encode())
    rest.put("large", random.Random(1).randbytes(2**20))
    tenants.set_quota(tenant.server.pool, tenant.id, 2**22)
    meter.rebuild(tenant.server, tenant.id)
    me.open("Usage")
    expect(me.row(tenant.caller.email).first).to_be_visible()
    expect(me.get_by_role("main")).to_contain_text("1.0 MiB used of 4.0 MiB")
    me.look("usage")
    catch_up(tenant)
    me.fill("Search", "custom*")
    me.keyboard.press("Enter")
    expect(me.get_by_role("main")).to_contain_text("Tell the customers")
    me.look("search")
    me.click("Projects/plan.md")
    expect(me.locator("pre")).to_contain_text("Friday")
