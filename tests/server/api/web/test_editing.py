"""Editing a small text on its page."""

import html
import random
import re

import pytest
from playwright.sync_api import expect

from bvfs_server.services.accounts import tenants
from bvfs_server.services.files import retyping
from tests.server.pages import signed_in
from tests.server.rest import ok
from tests.server.sharing import new_user, share

FROM_THE_PAGE = {"Referer": "http://127.0.0.1/edit/file"}


def typed_in(answer):
    return html.unescape(re.search(r"<textarea[^>]*>\n(.*)</textarea>", answer.text, re.S)[1])


def opened(form):
    """As a browser has it."""
    answer = form.get("/edit/file")
    etag = html.unescape(re.search(r'name="etag" value="(.*?)"', answer.text)[1])
    return re.sub("\r\n|\r|\n", "\r\n", typed_in(answer)), etag


def save(form, text, etag):
    return form.submit("/edit/file", headers=FROM_THE_PAGE, text=text, etag=etag)


def test_a_guest_edits_their_one_file_and_loses_nothing_to_a_newer_save(
    new_person, api, tenant, rest
):
    rest.put("team/plan.txt", b"\r\nMonday\r\n")
    rest.put("team/private.txt", b"")
    with new_user(api, tenant) as guest:
        share(rest.http, "team/plan.txt", user=guest.email, permission="edit")
    person = new_person().sign_in(guest.token)
    person.goto("/files/team/plan.txt")
    assert "private" not in person.content()
    person.click("Edit")
    expect(person.get_by_label("Text")).to_have_value("\nMonday\n")
    person.fill("Text", "\nFriday </textarea>\n")
    person.look("edit")
    rest.put("team/plan.txt", b"\r\nTuesday\r\n")
    person.click("Save")
    person.is_refused("A newer version was saved")
    expect(person.locator("pre")).to_have_text("Tuesday")
    person.look("overtaken")
    assert rest.read("team/plan.txt") == b"\r\nTuesday\r\n"
    person.click("Save over the newer version")
    person.is_told("Saved “plan.txt”.")
    assert rest.read("team/plan.txt") == b"\r\nFriday </textarea>\r\n"


@pytest.mark.parametrize("way", ["mouse"])
def test_what_was_typed_outlives_a_reload_and_the_sign_in(me, rest, tenant):
    rest.put("notes.txt", b"old")
    me.goto("/edit/notes.txt")
    me.fill("Text", typed := ("a long day's work " * 100 + "\n") * 10)
    me.on("dialog", lambda dialog: dialog.accept())
    me.reload()
    rest.put("other.txt", b"")
    me.goto("/files/other.txt")
    me.click("Edit")
    me.fill("Text", "another draft")
    me.goto("/edit/notes.txt")
    expect(me.get_by_label("Text")).to_have_value(typed)
    me.context.clear_cookies()
    me.click("Save")
    me.is_refused("Your sign-in has ended")
    me.look("signed-out")
    type(me)(me.context.new_page(), me.way).sign_in(tenant.token)
    me.click("Save")
    me.is_refused("Save once more")
    me.click("Save")
    me.is_told("Saved")
    assert rest.read("notes.txt") == typed.encode()
    rest.put("notes.txt", b"later")
    me.click("Edit")
    expect(me.get_by_label("Text")).to_have_value("later")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("\ufeffold é\r\nend\r\n", "utf-8"),
        ("\ufeffold é\r\nend", "utf-16-le"),
        ("\ufeffold é\nend\n", "utf-16-be"),
        ("old Grüße aus Köln, 5 €\rend\r", "cp1252"),
        ("old Привет, это старый текст на русском языке.\r\n" * 5, "cp1251"),
        ("old これは日本語で書かれた古い文章です。\n" * 5, "cp932"),
        ("one\r\nold\nthree\r\nfour\rfive\x0c\x1b[0m\u2028\x85\n", "utf-8"),
    ],
)
def test_only_what_was_changed_changes(form, rest, text, encoding):
    rest.put("file", text.encode(encoding))
    shown, etag = opened(form)
    assert shown.splitlines()[0] == text.removeprefix("\ufeff").splitlines()[0]
    assert "Nothing was changed" in form.get(save(form, shown, etag).headers["location"]).text
    assert save(form, shown.replace("old", "newer"), etag).status_code == 303
    assert rest.read("file") == text.replace("old", "newer").encode(encoding)


def test_what_is_saved_among_mixed_line_ends_has_the_lines_that_were_typed():
    rng = random.Random(1)
    for _ in range(2000):
        old = "".join(rng.choices(["a", "b", "\r", "\n", "\r\n"], k=8))
        lines = rng.choices(["", "a", "b"], k=5)
        saved = retyping._with_ends_of(old, "\r\n".join(lines))
        assert re.split("\r\n|\r|\n", saved) == lines, old
        assert retyping._with_ends_of(old, re.sub("\r\n|\r|\n", "\r\n", old)) == old


def test_each_refusal_gives_the_text_back(form, api, rest, tenant):
    def is_refused(why, text="\nnew " * 2000):
        answer = save(form, text, etag)
        assert why in answer.text
        assert typed_in(answer) == text

    rest.put("file", old := "Grüße aus Köln".encode("cp1252"))
    _, etag = opened(form)
    is_refused("has no “日本”", "ü 日本")
    with new_user(api, tenant, tenant.caller.role) as colleague:
        ok(colleague.rest.ask("PUT", "lock", "file"))
        is_refused("is locked by")
        assert 'href="/edit/' not in form.get("/files/file").text
        ok(colleague.rest.ask("DELETE", "lock", "file"))
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    is_refused("quota", "bytes that the store lacks")
    assert rest.read("file") == old
    ok(rest.ask("DELETE", "", "file"))
    is_refused("does not exist")
    assert rest.names() == []


def test_another_site_cannot_save_or_fill_the_form(form, rest):
    rest.put("file", b"old")
    headers = {**FROM_THE_PAGE, "Sec-Fetch-Site": "cross-site"}
    answer = form.submit("/edit/file", headers=headers, text="planted", etag=opened(form)[1])
    assert (answer.status_code, "planted" in answer.text, rest.read("file")) == (403, False, b"old")


@pytest.mark.parametrize(
    "data", [b"a\0b", b"%PDF-1.4\n", b"\xef\xbb\xbf\xff", b"x\n" * 70_000], ids=range(4)
)
def test_what_a_form_would_spoil_is_not_offered(form, rest, data):
    rest.put("file", data)
    assert 'href="/edit/' not in form.get("/files/file").text
    assert "cannot be edited here" in form.get("/edit/file").text
    assert save(form, "new", "*").status_code == 400
    assert rest.read("file") == data


def test_a_guest_who_may_only_view_is_not_offered_it(api, rest, tenant):
    rest.put("file", b"old")
    with new_user(api, tenant) as guest, signed_in(api.url, guest.token) as form:
        share(rest.http, "file", user=guest.email, permission="view")
        assert 'href="/edit/' not in form.get("/files/file").text
        assert save(form, "new", "*").status_code == 403
