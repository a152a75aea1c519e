"""Uploading, in Chromium."""

import random
from zipfile import ZipFile

from playwright.sync_api import expect

from tests.server.pages import PLAN
from tests.server.sharing import new_user, revoke, share


def upload(me, contents):
    chosen = [{"name": name, "mimeType": "text/plain", "buffer": data} for name, data in contents]
    me.get_by_label("Files to upload").set_input_files(chosen)
    me.click("Upload")
    me.is_told("Uploaded.")


def test_make_a_folder_upload_and_download(me, rest):
    rest.put("Projects/Launch/Drafts/intro.md", b"Hello")
    rest.put("Projects/Launch/Photos/stand.jpg", b"\xff\xd8\0")
    me.goto("/files/Projects")
    me.fill("Folder name", "Archive")
    me.click("New folder")
    expect(me.get_by_text("This folder is empty.")).to_be_visible()
    me.click("Projects")
    me.click("Launch/")
    large = random.Random(1).randbytes(3_000_000)
    sent = {"slides.pdf": large, "plan.md": PLAN.encode(), "budget.csv": b"a,1\r\n", "empty": b""}
    upload(me, sent.items())
    assert {name: rest.read(f"Projects/Launch/{name}") for name in sent} == sent
    me.goto("/files/Projects/Launch")
    me.look("folder")

    name, file = me.download(me.row("slides.pdf").get_by_role("link", name="Download"))
    assert (name, file.read_bytes()) == ("slides.pdf", large)
    name, file = me.download(me.get_by_role("link", name="Download as zip"))
    with ZipFile(file) as archive:
        assert name == "Launch.zip"
        assert (archive.read("slides.pdf"), archive.read("Drafts/intro.md")) == (large, b"Hello")


def test_an_upload_keeps_its_name(me, rest):
    names = ['say "hi"; name="x".txt', "C:\\back\\slash\\", "50%25 é 日本.txt"]
    upload(me, [(name, b"x") for name in names])
    assert rest.names() == sorted(names)


def test_a_guest_sees_and_is_offered_only_what_was_shared(me, new_person, api, rest, tenant):
    for path in ("clients/acme/brief", "clients/secret", "inbox/old"):
        rest.put(path, b"text")
    with new_user(api, tenant) as guest:
        inbox = share(rest.http, "inbox", user=guest.email, permission="edit")
    me.goto("/shares/clients/acme")
    me.fill("Email", guest.email)
    me.click("Share", me.locator("#grant"))
    expect(me.row(guest.email)).to_contain_text("May view")

    theirs = new_person().sign_in(guest.token)
    theirs.click("acme")
    expect(theirs.get_by_role("heading")).to_have_text("Files / acme")
    expect(theirs.get_by_role("main").get_by_role("button")).to_have_count(0)
    assert theirs.goto("/files/clients").status == 403
    theirs.goto("/files/inbox")
    upload(theirs, [("new", b"from a guest")])
    assert rest.read("inbox/new") == b"from a guest"
    revoke(rest.http, inbox)
    assert theirs.reload().status == 403
