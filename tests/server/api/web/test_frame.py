"""What all pages share: notices, refusals in forms, repeats, local times and the policy."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from tests.server.pages import signed_in
from tests.servers import running_api


def test_a_notice_names_what_was_done_and_undoes_it(me, rest):
    me.new_folder("<b>Plans")
    me.is_told("Made the folder “<b>Plans”.")
    me.reload()
    expect(me.get_by_role("status").filter(has_text="Made")).to_have_count(0)
    rest.put("<b>Plans/a", b"kept")
    me.reload()
    me.choose("Delete", me.row("4 B"))
    me.is_told("Moved “a” to the trash.")
    me.look("notice")
    me.click("Undo")
    me.is_told("Undone")
    assert rest.read("<b>Plans/a") == b"kept"


def test_a_refusal_stands_in_its_form_with_what_was_typed(me, rest):
    rest.put("file", b"")
    me.goto("/shares/file")
    me.fill("Expires", "soon", form := me.locator("#link"))
    me.click("Make a link")
    me.is_refused("soon", form)
    expect(me.get_by_role("alert")).to_have_count(1)
    expect(form.get_by_label("Expires")).to_have_value("soon")
    me.look("refusal")


@pytest.mark.parametrize("way", ["mouse"])
def test_a_form_sent_after_the_sign_in_has_ended_says_so_and_leads_back(me, rest, tenant):
    rest.put("folder/file", b"")
    me.goto("/files/folder")
    me.context.clear_cookies()
    me.new_folder("new")
    me.is_refused("nothing was changed")
    me.click("Use a token instead")
    me.fill("Token", tenant.token)
    me.click("Sign in with a token")
    me.wait_for_url("**/files/folder")
    assert rest.names("folder") == ["file"]


@pytest.mark.parametrize("way", ["mouse"])
def test_times_are_the_readers_own_and_utc_with_no_script(me, new_person, rest, tenant):
    rest.put("file", b"")
    me.reload()
    time = me.locator("time")
    hour, minute = map(int, time.get_attribute("datetime")[11:16].split(":"))
    local = "{:02}:{:02}".format(*divmod((hour * 60 + minute + 330) % 1440, 60))
    expect(time).to_contain_text(local)
    plain = new_person(java_script_enabled=False).sign_in(tenant.token)
    expect(plain.locator("time")).to_contain_text(f"{hour:02}:{minute:02} UTC")


def test_every_page_marks_its_place_in_the_list_of_pages(form, rest, tenant):
    rest.put("file", b"text")
    activity = rest.activities()[0]["id"]
    for address, place in {
        "/edit/file": "Files",
        "/versions/file": "Files",
        "/tags/": "Files",
        f"/activity/?id={activity}": "Timeline",
        f"/past/?at=after/{activity}": "Timeline",
        "/erase/": "Trash",
        f"/person?email={tenant.caller.email}": "People",
    }.items():
        pages = form.get(address).text.split('aria-label="Pages"')[1].split("</nav>")[0]
        assert re.findall(r'aria-current="page">.*?(\w+)</a>', pages, re.DOTALL) == [place]


@pytest.mark.parametrize("way", ["phone"])
def test_the_list_of_pages_stands_still_on_a_phone(me):
    def places(address):
        me.goto(address)
        return [each.bounding_box() for each in me.locator(".pages a").all()]

    assert places("/files/") == places("/usage")


def test_a_form_that_is_sent_twice_acts_once_and_both_get_its_answer(form, rest):
    rest.put("file", b"")
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda _: form.submit("/shares/file", drawn="1"), range(4)))
    assert len({answer.headers["location"] for answer in answers}) == 1
    assert len(rest.http.get("/v1/shares").json()) == 1
    form.submit("/shares/file", drawn="2")
    assert len(rest.http.get("/v1/shares").json()) == 2


def test_only_the_browser_that_made_a_secret_can_read_its_notice(api, form, rest, tenant):
    rest.put("file", b"")
    address = form.submit("/shares/file").headers["location"]
    assert "/s/" in form.get(address).text
    with signed_in(api.url, tenant.token) as other:
        assert "/s/" not in other.get(address).text


@pytest.mark.parametrize("sender", ["http://a//example.org", "http://a/\\example.org", "http://["])
def test_a_refusal_leads_to_no_other_site(form, sender):
    assert form.submit("/new-folder/", name="a/b", headers={"Referer": sender}).status_code == 400


def test_a_script_or_a_style_needs_the_pages_nonce(form):
    policies = {form.get("/files/").headers["content-security-policy"] for _ in range(2)}
    assert len(policies) == 2
    assert re.search(r"script-src 'nonce-\w{32}'; style-src 'nonce-\w{32}';", policies.pop())


def test_pages_work_in_a_proxys_folder(server, tenant, rest, tmp_path, monkeypatch):
    rest.put("folder/file", b"")
    monkeypatch.setenv("BVFS_PUBLIC_URL", "http://files.example.org/team")
    with running_api(server.settings, tmp_path) as api, signed_in(api.url, tenant.token) as form:
        addresses = re.findall(r'(?:href|src|action)="([^"#]+)', form.get("/files/folder").text)
        addresses.append(form.submit("/delete/folder/file").headers["location"])
    assert [each for each in addresses if not each.startswith(("/team/", "?"))] == []
