"""What people do with the pages, in Chromium."""

import os
import random
import shutil
from contextlib import ExitStack
from pathlib import Path
from zipfile import ZipFile

import pytest
from playwright.sync_api import expect, sync_playwright

from bvfs.model.text import shown
from bvfs_server.services.accounts import tenants, users
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.events import meter
from bvfs_server.services.files import edits
from bvfs_server.services.sharing.access import Ref
from tests.mounts import require_programs
from tests.server.searching import catch_up
from tests.server.sharing import new_user, revoke, share

PLAN = "# Launch plan\n\nShip on {}.\n\n- Write the manual\n- Tell the customers\n"
SCRIPT = "<script>document.title = 'ran'</script><img src=x onerror=\"document.title = 'ran'\">"
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture(scope="module")
def browser():
    """No longer than this module: while it lives, this thread can run no other event loop."""
    require_programs("chromium")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)


@pytest.fixture
def new_page(browser, api):
    """Opens a page with no cookies. None may ask another host, or break its own policy."""
    faults = []

    def note_request(request):
        if not request.url.startswith(api.url):
            faults.append(request.url)

    def note_message(message):
        if "Content Security Policy" in message.text:
            faults.append(message.text)

    def new_page():
        size = {"width": 1100, "height": 620}
        page = contexts.enter_context(
            browser.new_context(base_url=api.url, viewport=size)
        ).new_page()
        page.on("request", note_request)
        page.on("console", note_message)
        return page

    with ExitStack() as contexts:
        yield new_page
    assert faults == []


@pytest.fixture
def page(new_page, tenant):
    """Signed in as the owner of `tenant`."""
    return sign_in(new_page(), tenant.token)


@pytest.fixture
def screenshot(tmp_path):
    """Set BVFS_SCREENSHOTS to a folder, to keep them there."""
    folder = os.environ.get("BVFS_SCREENSHOTS", tmp_path)
    return lambda page, name: page.screenshot(path=f"{folder}/{name}.png", full_page=True)


def sign_in(page, token):
    page.goto("/sign-in")
    page.get_by_label("Token").fill(token)
    click(page, "Sign in with a token", "button")
    page.wait_for_url("/files/")
    return page


def click(within, name, role="link"):
    within.get_by_role(role, name=name, exact=True).click()


def row(page, text):
    return page.get_by_role("row").filter(has_text=text)


def downloaded(page, link):
    with page.expect_download() as waiting:
        link.click()
    return waiting.value.suggested_filename, Path(waiting.value.path())


def upload(page, contents):
    chosen = [{"name": name, "mimeType": "text/plain", "buffer": data} for name, data in contents]
    page.get_by_label("Files to upload").set_input_files(chosen)
    click(page, "Upload", "button")
    expect(page.get_by_role("status")).to_have_text("Uploaded.")


def test_sign_in_with_a_password_and_out(new_page, api, rest, tenant, screenshot):
    rest.put("a b/c", b"the file that was asked for")
    with new_user(api, tenant, Role.MEMBER) as user:
        users.set_password(tenant.server.pool, tenant.id, user.email, "a long password")
    page = new_page()
    page.goto("/files/a%20b/c")
    page.get_by_label("Email").fill(user.email)
    page.get_by_label("Password").fill("wrong")
    click(page, "Sign in", "button")
    expect(page.get_by_role("alert")).to_contain_text("wrong")
    screenshot(page, "sign-in")
    page.get_by_label("Password").fill("a long password")
    click(page, "Sign in", "button")
    expect(page.locator("pre")).to_have_text("the file that was asked for")
    click(page, "Sign out", "button")
    page.wait_for_url("/sign-in")
    page.goto("/files/")
    expect(page.get_by_role("heading")).to_have_text("Sign in")


def test_make_a_folder_upload_and_download(page, rest, screenshot):
    rest.put("Projects/Launch/Drafts/intro.md", b"Hello")
    rest.put("Projects/Launch/Photos/stand.jpg", b"\xff\xd8\0")
    page.goto("/files/Projects")
    page.get_by_label("Folder name").fill("Archive")
    click(page, "New folder", "button")
    expect(page.get_by_text("This folder is empty.")).to_be_visible()
    click(page, "Projects")
    click(page, "Launch/")
    large = random.Random(1).randbytes(3_000_000)
    sent = {"slides.pdf": large, "plan.md": PLAN.encode(), "budget.csv": b"a,1\r\n", "empty": b""}
    upload(page, sent.items())
    assert {name: rest.read(f"Projects/Launch/{name}") for name in sent} == sent
    page.goto("/files/Projects/Launch")
    screenshot(page, "folder")

    name, file = downloaded(page, row(page, "slides.pdf").get_by_role("link", name="Download"))
    assert (name, file.read_bytes()) == ("slides.pdf", large)
    name, file = downloaded(page, page.get_by_role("link", name="Download as zip"))
    with ZipFile(file) as archive:
        assert name == "Launch.zip"
        assert (archive.read("slides.pdf"), archive.read("Drafts/intro.md")) == (large, b"Hello")

    page.set_viewport_size({"width": 360, "height": 640})
    screenshot(page, "phone")
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_compare_versions_and_restore_one(page, rest, screenshot):
    for day in ("Monday", "Tuesday", "Friday"):
        rest.put("plan.md", PLAN.format(day).encode())
    page.goto("/files/plan.md")
    expect(page.locator("pre")).to_contain_text("Friday")
    screenshot(page, "file")
    click(page, "Versions")
    screenshot(page, "versions")
    page.get_by_role("link", name="Changes").first.click()
    expect(page.locator("del")).to_have_text("-Ship on Tuesday.")
    expect(page.locator("ins")).to_have_text("+Ship on Friday.")
    page.get_by_label("From version").fill("1")
    click(page, "Compare", "button")
    expect(page.locator("del")).to_have_text("-Ship on Monday.")
    screenshot(page, "diff")
    click(page, "Versions")
    click(page.get_by_role("row").last, "Restore", "button")
    expect(page.locator("pre")).to_contain_text("Monday")
    assert len(rest.items("versions", "plan.md")) == 4


def test_get_a_file_and_a_folder_back_from_the_trash(page, rest, screenshot):
    for path in ("notes.txt", "old/a", "old/deep/b"):
        rest.put(path, path.encode())
    for name in ("notes.txt", "old/"):
        page.goto("/")
        click(row(page, name), "Delete", "button")
        expect(page.get_by_role("status")).to_have_text("Moved to the trash.")
    assert rest.names() == []
    click(page, "Trash")
    screenshot(page, "trash")
    click(row(page, "notes.txt"), "Restore", "button")
    expect(page.locator("pre")).to_have_text("notes.txt")
    click(page, "Trash")
    click(page, "old")
    click(page, "Restore this folder", "button")
    expect(page.get_by_role("status")).to_have_text("Restored.")
    assert (rest.read("old/deep/b"), rest.trashed()) == (b"old/deep/b", [])


def test_make_a_link_and_revoke_it(page, new_page, rest, screenshot):
    rest.put("report.txt", b"figures")
    page.goto("/files/report.txt")
    click(page, "Share")
    page.get_by_label("Password").fill("open sesame")
    page.get_by_label("Download limit").fill("3")
    click(page, "Make a link", "button")
    url = page.get_by_role("status").locator("code").inner_text()
    screenshot(page, "share")

    outsider = new_page()
    outsider.goto(url)
    outsider.get_by_label("Password").fill("open sesame")
    click(outsider, "Open", "button")
    _, file = downloaded(outsider, outsider.get_by_role("link", name="Download"))
    assert file.read_bytes() == b"figures"
    screenshot(outsider, "link")

    click(page, "Shares")
    click(row(page, "Downloads: 1 of 3"), "Revoke", "button")
    expect(page.get_by_role("status")).to_have_text("The share is revoked.")
    assert outsider.goto(url).status in (404, 410)


def test_one_form_makes_one_link_and_links_can_be_told_apart(page, rest, screenshot):
    rest.put("folder/file", b"figures")
    page.goto("/shares/folder")
    page.get_by_label("Name").fill("<b>Bank")
    page.get_by_role("button", name="Make a link").dblclick()
    url = page.get_by_role("status").locator("code").inner_text()
    page.reload()
    expect(page.get_by_role("status")).to_contain_text(url)
    expect(row(page, "Downloads")).to_have_count(1)
    expect(row(page, "<b>Bank")).to_contain_text(f"ending in {url[-6:]}")
    click(page, "Make a link", "button")
    expect(row(page, "Downloads")).to_have_count(2)
    revoke(rest.http, rest.http.get("/v1/shares").json()[1])
    page.reload()
    expect(page.get_by_role("alert")).to_contain_text("has ended")

    page.goto("/shares/folder/file")
    expect(row(page, "<b>Bank")).to_contain_text("A folder that holds this")
    screenshot(page, "shared-above")
    click(page, "The folder's shares")
    click(page, "Revoke", "button")
    expect(page.get_by_role("main")).to_contain_text("This is not shared.")


def test_a_guest_sees_and_is_offered_only_what_was_shared(page, new_page, api, rest, tenant):
    for path in ("clients/acme/brief", "clients/secret", "inbox/old"):
        rest.put(path, b"text")
    with new_user(api, tenant) as guest:
        inbox = share(rest.http, "inbox", user=guest.email, permission="edit")
    page.goto("/shares/clients/acme")
    page.get_by_label("Email").fill(guest.email)
    click(page, "Share", "button")
    expect(row(page, guest.email)).to_contain_text("May view")

    theirs = sign_in(new_page(), guest.token)
    click(theirs, "acme")
    expect(theirs.get_by_role("heading")).to_have_text("Files / acme")
    expect(theirs.get_by_role("button")).to_have_text(["Sign out"])
    assert theirs.goto("/files/clients").status == 403
    theirs.goto("/files/inbox")
    upload(theirs, [("new", b"from a guest")])
    assert rest.read("inbox/new") == b"from a guest"
    revoke(rest.http, inbox)
    assert theirs.reload().status == 403


def test_usage_and_search(page, rest, tenant, screenshot):
    rest.put("Projects/plan.md", PLAN.format("Friday").encode())
    rest.put("large", random.Random(1).randbytes(2**20))
    tenants.set_quota(tenant.server.pool, tenant.id, 2**22)
    meter.rebuild(tenant.server, tenant.id)
    click(page, "Usage")
    expect(row(page, tenant.caller.email).first).to_be_visible()
    expect(page.get_by_role("main")).to_contain_text("1.0 MiB used of 4.0 MiB")
    screenshot(page, "usage")
    catch_up(tenant)
    page.get_by_label("Search").fill("custom*")
    page.keyboard.press("Enter")
    expect(page.get_by_role("main")).to_contain_text("Tell the customers")
    screenshot(page, "search")
    click(page, "Projects/plan.md")
    expect(page.locator("pre")).to_contain_text("Friday")


def test_names_and_contents_stay_text(page, tenant):
    names = [b"<img src=x>.html", b'"><b>&amp;.svg', b"50%25 #?", b"line\nbreak\n", b"\xff\\{{1}}"]
    for name in names:
        for text in (f"</pre>{SCRIPT}", SCRIPT):
            edits.put(tenant.server, tenant.caller, Ref(path=name), [text.encode()])
    for name in names:
        page.goto("/")
        click(page, shown(name))
        expect(page.get_by_role("heading")).to_have_text(f"Files / {shown(name)}")
        expect(page.locator("pre")).to_have_text(SCRIPT)
        _, file = downloaded(page, page.get_by_role("link", name="Download"))
        assert file.read_text() == SCRIPT
        page.goto(page.url.replace("/files/", "/diff/") + "?old=1&new=2")
        expect(page.locator("del")).to_have_text(f"-</pre>{SCRIPT}")
        assert page.locator("img, script").count() == 0


def test_an_upload_keeps_its_name(page, rest):
    names = ['say "hi"; name="x".txt', "C:\\back\\slash\\", "50%25 é 日本.txt"]
    upload(page, [(name, b"x") for name in names])
    assert rest.names() == sorted(names)
