"""People, one's own account, spaces and the audit log, on the page."""

import html
import re
import shlex
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import expect

import bvfs_server
from bvfs_server.api.web.account import mount_command
from bvfs_server.api.web.audit import DEEDS
from bvfs_server.services.accounts import audit, tokens, users
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.people import inviting
from bvfs_server.services.sharing.access import Ref
from bvfs_server.services.sharing.shares import ShareTerms
from tests.manual import PAGES, Reader
from tests.server.clients import Device
from tests.server.pages import Form, signed_in
from tests.server.rest import ok
from tests.server.sharing import revoke, share
from tests.server.spaces import new_space, url_of
from tests.servers import administer, http_client

PASSWORD, MEMBER = "a long password", "member@example.org"


def secret_told(person):
    return person.get_by_role("status").locator("code").inner_text()


def set_password(person, label, password, button):
    person.fill(label, password)
    person.fill("Repeat it", password)
    person.click(button)


def test_invite_change_reset_and_remove(me, new_person, http):
    me.open("People")
    me.fill("Email", "nobody")
    me.click("Invite")
    me.is_refused("not an email address", me.locator("#invite"))
    for email in "guest@example.org", MEMBER:
        me.fill("Email", email)
        me.click("Invite")
        me.is_told(email)
    link = secret_told(me)
    me.look("people")
    me.choose("Revoke", me.row("guest@"))
    me.is_told("Revoked")

    them = new_person()
    them.goto(link)
    them.look("invitation")
    set_password(them, "Password", PASSWORD, "Join")
    them.is_told("you are signed in")
    them.goto(link)
    expect(them.get_by_role("heading")).to_have_text("This link no longer works")

    me.reload()
    me.click("Manage", me.row(MEMBER))
    me.click("Reset password")
    link = secret_told(me)
    me.look("person")
    me.get_by_label("Role", exact=True).select_option("admin")
    me.click("Change role")
    me.is_told(f"{MEMBER} has the role admin")
    them.goto(link)
    set_password(them, "Password", "another password", "Set password")
    them.open("Audit log")
    expect(them.row("made a link to reset")).to_contain_text("owner@example.org")

    me.click("Manage", me.row(MEMBER))
    me.use(me.get_by_label("Yes, remove them"))
    me.click("Remove")
    me.is_told(f"Removed {MEMBER}")
    them.reload()
    expect(them.get_by_role("heading")).to_have_text("Sign in")
    assert [each["user"] for each in ok(http.get("/v1/users"))] == ["owner@example.org"]


def test_a_reset_shows_the_links_that_still_work(new_person, api, tenant, rest):
    rest.put("Q3 report.pdf", b"data")
    link = share(rest.http, "Q3 report.pdf", link=True, name="For the auditors")
    invitation = share(rest.http, "Q3 report.pdf", user="guest@example.org")["invitation"]
    reset = users.password_link(tenant.server.pool, tenant.id, tenant.caller.email, is_reset=True)
    me = new_person()
    me.goto(reset.url(api.url))
    set_password(me, "Password", PASSWORD, "Set password")
    expect(me.row("For the auditors")).to_contain_text("Q3 report.pdf")
    expect(me.row("The link has ended")).to_contain_text("guest@example.org")
    me.look("review")
    assert [rest.http.get(each["url"]).status_code for each in (link, invitation)] == [200, 404]
    me.click("Revoke all my links")
    me.is_told("None of your links")
    assert rest.http.get(link["url"]).status_code == 404


def test_ones_own_password_tokens_and_devices(me, api, tenant, device):
    me.choose("Account", me.get_by_role("banner"))
    me.fill("Token name", "Nightly <job>")
    me.click("Make a token")
    with http_client(api.url, secret_told(me)) as script:
        expect(me.row("Nightly <job>").locator("time")).to_have_count(1)
        assert script.get("/v1/me").is_success
        me.reload()
        expect(me.row("Nightly <job>").locator("time")).to_have_count(2)
        me.look("account")
        me.choose("Revoke", me.row("Nightly"))
        me.is_told("Revoked the token “Nightly <job>”")
        assert script.get("/v1/me").status_code == 401
    me.choose("Revoke", me.row("laptop"))
    me.is_told("“laptop” can no longer sync")

    with signed_in(api.url, tenant.token) as elsewhere:
        set_password(me, "New password", PASSWORD, "Set password")
        me.is_told("Your password is set")
        assert elsewhere.get("/account").status_code == 303
    me.fill("Present password", "wrong")
    set_password(me, "New password", "another password", "Change password")
    me.is_refused("not your present password", me.locator("#password"))


def test_a_space_and_its_members(me, tenant, http):
    users.add(tenant.server.pool, tenant.id, MEMBER, Role.MEMBER)
    me.open(f"Space: {tenant.name}")
    me.fill("Name", "design")
    me.click("Make the space")
    me.click("Open its files")
    me.open("Space: design")
    me.look("spaces")
    me.click("Members", me.row("design"))
    me.fill("Email", MEMBER)
    me.click("Add")
    me.is_told("has the role member in “design”")
    me.look("members")
    me.choose("Remove", me.row(MEMBER))
    me.is_told(f"Removed {MEMBER}")
    me.fill("Email", MEMBER)
    me.click("Add")
    me.choose("Make owner", me.row(MEMBER))
    me.is_told("has the role owner")
    me.choose("Leave the space", me.row("owner@"))
    me.is_told("You have left")
    assert ok(http.get("/v1/spaces/design/members")) == [{"user": MEMBER, "role": "owner"}]


def test_the_audit_log_is_paged_and_filtered(me, tenant, rest):
    with tenant.session() as session:
        for number in range(45):
            audit.record(session, MEMBER, "lock.take", f"/plans/<{number}>.dwg")
    rest.put("Q3 report.pdf", b"data")
    link = share(rest.http, "Q3 report.pdf", link=True)
    httpx.get(link["url"], trust_env=False)
    revoke(rest.http, link)
    Device(rest.http)
    me.open("Audit log")
    expect(me.row("Someone with a link downloaded")).to_be_visible()
    expect(me.row("connected the device laptop")).to_be_visible()
    me.look("audit")
    me.click("Older")
    expect(me.row("The operator made the organisation")).to_be_visible()
    me.fill("Person", "Owner@example.org")
    me.get_by_label("Kind").select_option("Shares")
    me.click("Filter")
    expect(me.locator("td.name")).to_have_text(
        ["owner@example.org revoked a link", "owner@example.org shared a link to /Q3 report.pdf"]
    )


def test_every_action_has_its_words():
    source = "".join(path.read_text() for path in Path(bvfs_server.__file__).parent.rglob("*.py"))
    kinds = "|".join({action.partition(".")[0] for action in DEEDS})
    assert set(re.findall(rf'"((?:{kinds})\.(?!html)[a-z_]+)"', source)) <= DEEDS.keys()


def test_the_command_on_the_page_mounts_its_space(api, tenant, root, folder):
    space = new_space(tenant)
    with http_client(url_of(api, space), tenant.token) as http:
        ok(http.put("/v1/content/plan.txt", content=b"few"))
    with signed_in(api.url, tenant.token) as form:
        made = form.submit("/spaces/design/new-token", name="laptop")
        page = form.get(made.headers["location"]).text
    token, command = map(html.unescape, re.findall("<code>(.*?)</code>", page))
    with Reader(PAGES["README"], folder) as reader:
        reader.left.clear()
        reader.shell(command, token)
        assert (reader.home / "design/plan.txt").read_text() == "few"
    odd = "https://example.org/a;b$(c)'d"
    assert shlex.split(mount_command(odd, tenant.caller)).count(odd) == 2


def join(url, password=PASSWORD, again=PASSWORD):
    with Form(url) as form:
        form.load(url)
        answer = form.submit(url, password=password, password_again=again)
        return (
            form.get(httpx.URL(url).join(answer.headers["location"]))
            if answer.is_redirect
            else answer
        )


def test_a_guest_who_is_invited_to_a_later_space_arrives_there(api, tenant):
    space = new_space(tenant)
    _, link = inviting.share_with(tenant.server, space.caller, Ref(), ShareTerms("g@example.org"))
    assert "differ" in join(link.url(api.url), again="mistyped").text
    assert "8 to" in join(link.url(api.url), "short", "short").text
    assert join(link.url(api.url)).url.path == "/spaces/design/files/"


@pytest.mark.parametrize("revokes", [False, True])
def test_the_operators_links_need_no_password(api, server, monkeypatch, tenant, revokes):
    monkeypatch.setenv("BVFS_SERVER", api.url)
    name, email = f"of-{tenant.name}", "owner@example.org"
    made = administer(server.settings, "tenant", "create", name, "--email", email)
    link = (
        administer(server.settings, "user", "reset", email, "--tenant", name) if revokes else made
    )
    assert "you are signed in" in join(link["url"]).text
    assert [bool(each.revoked) for each in tokens.every(server.pool, made["id"])] == [revokes]
