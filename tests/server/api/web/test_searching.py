import re

from playwright.sync_api import expect

from tests.documents import pdf, saved
from tests.mounts import noise
from tests.server.pages import signed_in
from tests.server.rest import ok
from tests.server.searching import catch_up
from tests.server.sharing import new_user, share

NOTES = "Marta will send the <b>budget</b> for the café by Friday, once the supplier has answered."


def search(me, words):
    me.fill("Search", words)
    me.keyboard.press("Enter")
    expect(me.get_by_role("heading", name=f"Search for “{words}”")).to_be_visible()


def names(me):
    return me.locator(".hits .found")


def test_searching_everywhere_and_in_a_folder(me, rest, tenant):
    rest.put("Projects/Spring launch/Meeting notes, 3 March.md", NOTES.encode())
    rest.put("Projects/Budgets 2025/Budget_for_the_spring_launch_final_v2.xlsx", saved("xlsx"))
    rest.put("Projects/Scanned receipt.pdf", pdf(""))
    rest.put("Letter to the bank.pdf", pdf("We enclose our budget for the coming year."))
    rest.put("Photos/Budget whiteboard.jpg", noise(1, 9999))
    catch_up(tenant)
    me.goto("/files/Projects")
    search(me, "budget*")
    expect(names(me)).to_have_count(5)
    hit = me.get_by_role("listitem").filter(has_text="Meeting notes")
    for text in ("In Projects/Spring launch", "90 B", NOTES):
        expect(hit).to_contain_text(text)
    expect(hit.locator("mark")).to_have_text("budget")
    expect(hit.locator("time")).to_be_visible()
    me.click("2 files were searched by name only")
    expect(me.get_by_text("PDF with no text: 1")).to_be_visible()
    me.look("search")

    me.click("In Projects")
    expect(names(me)).to_have_count(3)
    expect(me.control("1 file was searched by name only")).to_be_visible()
    search(me, "bank")
    expect(me.get_by_role("main")).to_contain_text("Nothing in this folder")
    me.look("search-nothing")
    me.click("Everywhere")
    expect(names(me)).to_have_text("Letter to the bank.pdf")
    search(me, "budgets")
    me.click("Budgets 2025")
    expect(me.get_by_role("heading", level=1)).to_contain_text("Budgets 2025")


def test_a_guest_is_led_and_told_of_nothing_that_is_not_shared(api, rest, tenant):
    for path in ("private/needle", "private/open/needle", "private/other needle"):
        rest.put(path, noise(1, 999))
    catch_up(tenant)
    with new_user(api, tenant) as guest:
        for path in ("private/needle", "private/open"):
            share(rest.http, path, user=guest.email)
        with signed_in(api.url, guest.token) as form:
            page = form.get("/search/private/needle?q=needle&everywhere=true").text
            assert "2 results" in page and "2 files were" in page and "Everywhere" not in page
            for link in re.findall(r'href="(/(?:files|search)/[^"]*)', page):
                assert form.get(link).status_code == 200, link
            assert form.get("/search/private?q=needle").status_code == 403


def test_a_search_starts_from_any_place_and_any_words_stay_text(form, rest, tenant):
    rest.put("a <i>/<script>x", b"<script>")
    catch_up(tenant)
    page = form.get("/search/a <i>/<script>x", params={"q": "<script>", "everywhere": True}).text
    assert "In <bdi>a &lt;i&gt;</bdi>" in page and "&lt;<mark>script</mark>&gt;x" in page
    assert "<script>" not in page and "<i>" not in page
    ok(rest.ask("DELETE", "", "a <i>"))
    assert form.get("/search/a <i>?q=x&everywhere=true").status_code == 200
    assert form.get("/search/a <i>?q=x").status_code == 404
    assert "Nothing" not in form.get("/search/").text
