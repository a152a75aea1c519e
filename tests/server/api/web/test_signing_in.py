"""Signing in and out, in Chromium."""

import pytest
from playwright.sync_api import expect

from bvfs_server.services.accounts import users
from bvfs_server.services.accounts.callers import Role
from tests.server.pages import Form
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


@pytest.mark.parametrize("way", ["mouse"])
def test_signing_in_from_a_second_tab_works_and_keeps_the_first_tabs_forms(new_person, api, tenant):
    first = new_person()
    second = type(first)(first.context.new_page(), first.way)
    second.goto("/sign-in")
    first.sign_in(tenant.token).goto("/spaces")
    second.click("Use a token instead")
    second.fill("Token", tenant.token)
    with second.expect_request("**/sign-in") as sent:
        second.click("Sign in with a token")
    second.wait_for_url("**/files/")
    assert sent.value.all_headers()["origin"] == api.url
    first.fill("Name", "design")
    first.click("Make the space")
    first.is_told("Made the space")


def test_with_plain_http_only_the_origin_tells_a_second_tab_from_another_site(api, tenant):
    for origin, address in (api.url, "/files/"), ("null", "/sign-in"), (f"{api.url}0", "/sign-in"):
        with Form(api.url) as form:
            answer = form.submit("/sign-in", headers={"Origin": origin}, token=tenant.token)
            assert answer.headers["location"].startswith(address)


@pytest.mark.parametrize("way", ["phone"])
def test_the_organisation_is_asked_for_only_when_needed(new_person, tenant, other_tenant):
    email = f"{tenant.name}@example.org"
    for each in tenant, other_tenant:
        users.add(each.server.pool, each.id, email, Role.MEMBER)
        users.set_password(each.server.pool, each.id, email, "a long password")
    me = new_person()
    me.goto("/sign-in")
    me.fill("Email", email)
    for password, told in ("wrong", "wrong"), ("a long password", "Choose one"):
        expect(me.get_by_label("Organisation")).to_have_count(0)
        me.fill("Password", password)
        me.click("Sign in")
        me.is_refused(told)
    me.look("organisations")
    me.get_by_label("Organisation").select_option(other_tenant.name)
    me.fill("Password", "a long password")
    me.click("Sign in")
    expect(me.get_by_role("navigation", name="Pages")).to_contain_text(other_tenant.name)
