"""Signing in and out, in Chromium."""

from playwright.sync_api import expect

from bvfs_server.services.accounts import users
from bvfs_server.services.accounts.callers import Role
from tests.server.sharing import new_user


def test_sign_in_with_a_password_and_out(new_person, api, rest, tenant):
    rest.put("a b/c", b"the file that was asked for")
    with new_user(api, tenant, Role.MEMBER) as user:
        users.set_password(tenant.server.pool, tenant.id, user.email, "a long password")
    me = new_person()
    me.goto("/files/a%20b/c")
    me.fill("Email", user.email)
    me.fill("Password", "wrong")
    me.click("Sign in")
    expect(me.get_by_role("alert")).to_contain_text("wrong")
    me.look("sign-in")
    me.fill("Password", "a long password")
    me.click("Sign in")
    expect(me.locator("pre")).to_have_text("the file that was asked for")
    me.choose("Sign out", me.get_by_role("banner"))
    me.wait_for_url("**/sign-in")
    me.goto("/files/")
    expect(me.get_by_role("heading")).to_have_text("Sign in")
