"""A folder's page: its order, pages and counts, tags, locks and conflict copies."""

import re

import pytest
from playwright.sync_api import expect

from bvfs.model.operations import Save
from bvfs.namespace.conflicts.intents import Intent, fingerprint
from bvfs_server.services.accounts.callers import Role
from tests.server.clients import Device, content_of, new_file, new_folder
from tests.server.pages import PLAN, picks_on, signed_in
from tests.server.rest import ok
from tests.server.sharing import new_user, share


@pytest.fixture
def colleague(api, tenant):
    with new_user(api, tenant, Role.MEMBER) as colleague:
        yield colleague


def clash(device, colleague, name, base, first, second):
    """Two devices save the same version. The colleague's comes second, and becomes the copy."""
    made = device.save(name, base)
    for each, data in (device, first), (Device(colleague.http, "studio"), second):
        each.upload(data)
        each.apply(Intent(Save(1, made.node, 1, content_of(data), None), fingerprint(made.content)))


def test_each_column_sorts_both_ways_across_pages(me, device, colleague):
    device.apply(new_folder(b"Zoo"), *(new_file(b"file%d" % number) for number in range(1, 103)))
    colleague.rest.put("File50 notes", b"the largest and latest")
    me.reload()
    listed, pager = me.locator("td.name .item"), me.locator(".pager").first
    expect(pager).to_contain_text("1 folder, 103 files")
    assert listed.all_inner_texts()[:4] == ["Zoo", "file1", "file2", "file3"]
    for column, first in [
        ("Name", "file102"),
        ("Changed", "File50 notes"),
        ("Size", "File50 notes"),
    ]:
        me.click(column)
        expect(listed.nth(1)).to_have_text(first)
    me.click("Size")
    me.click("Next page", pager)
    expect(pager).to_contain_text("101\u2013104 of 104")
    expect(listed).to_have_text(["file100", "file101", "file102", "File50 notes"])
    expect(me.row("File50")).to_contain_text(colleague.email)
    me.look("last-page")
    me.click("Changed by")
    expect(listed.nth(1)).to_have_text("File50 notes")


def test_tags_are_given_found_and_taken(me, rest):
    for path in "Budget.xlsx", "Notes.txt", "Work/Plan.md":
        rest.put(path, b"text")
    ok(rest.ask("PATCH", "labels", "Work/Plan.md", json={"add_tags": ["q3"]}))
    ok(rest.http.put("/v1/tags/q3", json={"color": "green"}))
    me.reload()
    me.use(me.get_by_label("Select Budget.xlsx"))
    me.use(me.get_by_label("Select Notes.txt"))
    me.click("Tags", me.locator("#selection"))
    me.fill("Tags to add", "#Q3, For review")
    me.click("Add")
    me.is_told("Tagged 2 items with “q3”, “for-review”.")
    me.click("q3", me.row("Notes"))
    expect(me.locator("td.name .item")).to_have_text(["Budget.xlsx", "Notes.txt", "Plan.md"])
    me.look("tagged")
    me.choose("Tags", me.row("Notes"))
    me.look("tags")
    me.click("Remove q3")
    me.is_told("Removed the tag “q3” from “Notes.txt”.")
    assert [each["tag"] for each in ok(rest.ask("GET", "labels", "Notes.txt"))["tags"]] == [
        "for-review"
    ]
    me.click("Undo")
    expect(me.control("Remove q3")).to_be_visible()


def test_a_lock_shows_its_holder_and_an_owner_can_break_it(me, new_person, rest, colleague):
    rest.put("Logo.psd", b"\0")
    them = new_person().sign_in(colleague.token)
    them.choose("Lock", them.row("Logo"))
    expect(them.row("Logo")).to_contain_text("Locked by you since")
    me.reload()
    expect(me.row("Logo")).to_contain_text(f"Locked by {colleague.email} since")
    expect(me.row("Logo")).not_to_contain_text("Delete")
    me.click("Logo.psd")
    expect(me.get_by_role("main")).to_contain_text(re.compile(r"changed .* by \S+@"))
    expect(me.get_by_text("Upload a new version")).to_have_count(0)
    me.go_back()
    me.choose("Break the lock", me.row("Logo"))
    me.is_told(f"Broke the lock of {colleague.email} on “Logo.psd”.")
    me.click("Logo.psd")
    me.choose("Lock", me.get_by_role("main"))
    me.look("locked-file")
    expect(me.get_by_role("button", name="Upload a new version")).to_be_visible()
    them.reload()
    expect(them.row("Logo")).not_to_contain_text("Break")
    me.choose("Unlock", me.get_by_role("main"))
    me.is_told("Unlocked “Logo.psd”.")
    assert ok(rest.http.get("/v1/locks")) == []


def test_a_stale_page_breaks_no_later_lock(form, rest, colleague):
    rest.put("file", b"")
    ok(colleague.rest.ask("PUT", "lock", "file"))
    assert form.submit("/unlock/file", breaking="1").status_code == 403
    assert len(ok(rest.http.get("/v1/locks"))) == 1


def test_a_conflict_shows_both_sides_and_is_merged(me, rest, device, colleague):
    base = PLAN.format("Monday").encode()
    ours, theirs = PLAN.format("Friday").encode(), base + b"- Order the cake\n"
    clash(device, colleague, b"Plan.md", base, ours, theirs)
    me.reload()
    me.click("Resolve conflict")
    expect(me.get_by_role("region", name="Current")).to_contain_text("owner@example.org")
    expect(copy := me.get_by_role("region", name="Conflict copy")).to_contain_text(colleague.email)
    expect(me.locator("ins").last).to_have_text("+- Order the cake")
    me.look("conflict")
    me.click("Keep only this one", copy)
    me.is_told("Kept the conflict copy as “Plan.md”.")
    assert (rest.names(), rest.read("Plan.md")) == (["Plan.md"], theirs)
    me.click("Undo")
    me.is_told("Undone")
    me.click("Plan.md")
    me.use(me.get_by_role("link", name="Resolve the conflict with"))
    settled = me.url
    me.click("Merge the edits")
    me.is_told("Merged the edits")
    assert (rest.names(), rest.read("Plan.md")) == (["Plan.md"], ours + b"- Order the cake\n")
    me.goto(settled)
    me.is_told("Its conflict may have been settled.")
    expect(me.row("Plan.md")).to_be_visible()


def test_a_guest_starts_at_their_shares(new_person, http, rest, guest):
    for path in "Clients/Acme 10/Brief.pdf", "Clients/Acme 9/Quote.pdf", "Contract.docx":
        rest.put(path, b"\0")
    share(http, "Contract.docx", user=guest.email, permission="edit", expires="7d")
    for path in "Clients/Acme 10", "Clients/Acme 9":
        share(http, path, user=guest.email)
    me = new_person().sign_in(guest.token)
    expect(me.locator("td.name")).to_have_text(["Acme 9", "Acme 10", "Contract.docx"])
    me.look("shared-with-you")
    me.click("Contract.docx")
    expect(me.get_by_role("main").locator(".menu > div")).to_have_text("Tags Lock")
    me.choose("Lock", me.get_by_role("main"))
    me.is_told("Locked “Contract.docx”")


def test_a_guest_finds_tags_only_in_their_share(api, http, rest, guest):
    for path in "shared/mine", "private":
        rest.put(path, b"")
        ok(rest.ask("PATCH", "labels", path, json={"add_tags": ["q3", path[-4:]]}))
    share(http, "shared", user=guest.email, permission="edit")
    with signed_in(api.url, guest.token) as form:
        assert 'href="/tags/shared?tag=q3"' in form.get("/files/shared").text
        pick = picks_on(form, "/files/shared")["mine"]
        for address in "/tags/shared?tag=q3", "/tags/shared", f"/tag/shared?item={pick}":
            page = form.get(address).text
            assert "mine" in page and "vate" not in page
