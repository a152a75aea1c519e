"""Uploading, in Chromium."""

import os
from zipfile import ZipFile

import pytest
from playwright.sync_api import expect

from bvfs.model.limits import MIB
from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Role
from tests.mounts import noise
from tests.server.pages import PLAN, text_of
from tests.server.rest import ok
from tests.server.sharing import new_user, revoke, share

LARGE = noise(1, 9 * MIB)  # Three pieces.
once = pytest.mark.parametrize("way", ["mouse"])


def drop(me, *paths):
    """As from a file manager."""
    session = me.context.new_cdp_session(me.page)
    data = {"items": [], "files": [*map(str, paths)], "dragOperationsMask": 1}
    veil = expect(me.get_by_text("Drop files or folders"))
    for kind in ("dragEnter", "dragOver", "drop"):
        if kind == "drop":
            veil.to_be_visible()
        session.send("Input.dispatchDragEvent", {"type": kind, "x": 300, "y": 300, "data": data})
    veil.to_be_hidden()


class Wire:
    """Counts the requests for pieces, and loses those past the first few."""

    def __init__(self, me, passing):
        self.passing, self.asked = passing, 0
        me.route("**/upload-piece/**", self._carry)

    def _carry(self, route):
        self.asked += 1
        route.continue_() if self.asked <= self.passing else route.abort()


def open_uploads(tenant):
    with tenant.session() as session:
        return session.query("SELECT received FROM file_upload WHERE seq IS NULL")


def rename(rest, old, new):
    ok(rest.ask("POST", "move", old, json={"path": new}))


def test_upload_download_and_undo(me, rest):
    rest.put("Launch/plan.md", b"old")
    me.goto("/files/Launch")
    sent = {"slides.pdf": LARGE, "plan.md": PLAN.encode(), "empty.canvas": b"", "a.csv": b"a\r\n"}
    me.upload(sent)
    me.is_told("Uploaded 4 items. 1 of them replaced")
    assert {name: rest.read(f"Launch/{name}") for name in sent} == sent
    assert len(rest.activities()) == 2
    me.click("Actions for this folder")
    with ZipFile(me.download(me.control("Download as zip"))[1]) as archive:
        assert archive.read("slides.pdf") == LARGE
    me.click("Undo")
    me.is_told("Undone")
    assert (rest.names("Launch"), rest.read("Launch/plan.md")) == (["plan.md"], b"old")


@once
def test_drop_or_choose_a_folder(me, rest, tmp_path):
    names = [f"Trip/day/{number}.txt" for number in range(105)]  # A reader gives 100 at a time.
    for name in (*names, "loose", "Other/deep/file"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    (tmp_path / "Trip/nothing").mkdir()
    drop(me, tmp_path / "Trip", tmp_path / "loose")
    me.is_told("Uploaded 107 items.")
    assert (rest.names("Trip"), rest.read(names[-1])) == (["day", "nothing"], names[-1].encode())
    me.upload(tmp_path / "Other", "Upload a folder")
    me.is_told("Uploaded “Other/deep/file”.")
    assert rest.read("Other/deep/file") == b"Other/deep/file"


@once
@pytest.mark.parametrize("scripted", [True, False])
def test_a_refused_file_is_named_and_stops_no_other(new_person, rest, tenant, scripted):
    rest.put("folder/file", b"")
    tenants.set_quota(tenant.server.pool, tenant.id, MIB)
    me = new_person(java_script_enabled=scripted).sign_in(tenant.token)
    files = {"first": b"1", "large": LARGE, "folder": b"2", "mid": LARGE[: 2 * MIB], "last": b"3"}
    if scripted:
        me.upload(files)
    else:
        me.upload(files, "Files to upload")
        me.click("Upload")
    me.is_refused("Uploaded 2 of 5. Not saved:")
    lines = me.get_by_role("alert").get_by_role("listitem")
    expect(lines).to_contain_text(["large: ", "folder: ", "mid: "])
    expect(lines.first).to_contain_text("quota")
    me.look("upload-refused")
    assert (rest.names(), open_uploads(tenant)) == (["first", "folder", "last"], [])


@pytest.mark.parametrize("way", ["mouse", "phone"])
def test_an_upload_shows_its_progress_and_outlasts_a_lost_connection(me, rest):
    wire = Wire(me, passing=2)
    me.upload({"film.mov": LARGE})
    me.is_refused("The connection is lost")
    expect(me.get_by_role("region", name="Upload")).to_contain_text("4 of 9 MiB")
    me.look("uploading")
    wire.passing = 100
    me.is_told("Uploaded “film.mov”.")
    assert rest.read("film.mov") == LARGE


@once
@pytest.mark.parametrize("changed", [False, True])
def test_choosing_a_file_again_sends_the_rest_unless_it_differs(
    me, rest, tenant, tmp_path, changed
):
    (file := tmp_path / "film.mov").write_bytes(LARGE)
    wire, times = Wire(me, passing=3), file.stat()
    me.upload(file)
    me.is_refused("The connection is lost")
    me.on("dialog", lambda dialog: dialog.accept())
    me.reload()
    if changed:
        file.write_bytes(b"new!" + LARGE[4:])
        os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
    wire.passing, wire.asked = 100, 0
    me.upload(file)
    me.is_told("Uploaded “film.mov”.")
    assert (rest.read("film.mov") == file.read_bytes(), open_uploads(tenant)) == (True, [])
    assert wire.asked == (4 if changed else 2)


@once
def test_cancelling_keeps_what_arrived_and_frees_the_rest(me, rest, tenant):
    Wire(me, passing=2)
    me.upload({"small": b"1", "film.mov": LARGE, "later": b"2"})
    me.is_refused("The connection is lost")
    me.click("Cancel")
    me.is_refused("Uploaded 1 of 3")
    assert (rest.names(), open_uploads(tenant)) == (["small"], [])


@once
def test_an_upload_waits_for_a_new_sign_in(me, rest, tenant):
    me.context.clear_cookies()
    me.upload({"notes": b"kept"})
    me.is_refused("Your sign-in has ended")
    type(me)(me.context.new_page(), me.way).sign_in(tenant.token)
    me.click("Resume")
    me.is_told("Uploaded “notes”.")
    assert rest.read("notes") == b"kept"


@once
def test_cancelling_after_the_sign_in_has_ended_tells_what_arrived(me, rest):
    wire = Wire(me, passing=0)
    me.upload({"small": b"1", "film.mov": LARGE})
    me.is_refused("The connection is lost")
    me.context.clear_cookies()
    wire.passing = 100
    me.is_refused("Your sign-in has ended")
    me.click("Cancel")
    me.is_told("Uploaded 1 of 2.")
    assert rest.names() == ["small"]


@once
def test_an_upload_follows_a_renamed_folder_and_revives_no_deleted_one(me, rest):
    rest.put("old/file", b"")
    me.goto("/files/old")
    rename(rest, "old", "new")
    me.upload({"small": b"1", "large": LARGE})
    me.is_told("Uploaded 2 items.")
    assert (rest.names(), rest.names("new")) == (["new"], ["file", "large", "small"])
    assert rest.ask("DELETE", "", "new").is_success
    me.upload({"late": b"1"})
    me.is_refused("The folder has been deleted")
    assert rest.names() == []


@once
def test_a_drop_that_is_still_being_listed_joins_the_upload_under_way(me, rest, tmp_path):
    (tmp_path / "Late").mkdir()
    (tmp_path / "Late/file").write_text("kept")
    me.evaluate("""() => {
        const reader = DataTransferItem.prototype.webkitGetAsEntry;
        const listed = new Promise((go) => { window.goOn = go; });
        DataTransferItem.prototype.webkitGetAsEntry = function () {
            const entry = reader.call(this), slow = entry.createReader();
            const readEntries = (...calls) => listed.then(() => slow.readEntries(...calls));
            return Object.assign(entry, { createReader: () => ({ readEntries }) });
        };
    }""")
    wire = Wire(me, passing=0)
    me.upload({"film.mov": LARGE})
    me.is_refused("The connection is lost")
    drop(me, tmp_path / "Late")
    wire.passing = 100
    expect(me.get_by_role("region", name="Upload")).to_contain_text("Looking through")
    me.evaluate("goOn()")
    me.is_told("Uploaded 2 items.")
    assert (rest.names(), rest.read("Late/file")) == (["Late", "film.mov"], b"kept")


@once
def test_a_refusal_of_a_whole_request_is_in_the_pages_words(me):
    def spoil(route):
        route.continue_(url=f"{route.request.url}&folder=none")

    me.route("**/upload/**", spoil)
    me.upload({"notes": b"kept"})
    me.is_refused("The rest: The value of “folder” is missing or not valid.")


@once
def test_an_upload_says_what_it_waits_for(me, rest):
    full = {"cause": "The server's storage is full"}
    me.route("**/upload/**", lambda route: route.fulfill(status=503, json=full))
    me.upload({"notes": b"kept"})
    me.is_refused("storage is full. The upload will go on")
    me.unroute("**/upload/**")
    me.is_told("Uploaded “notes”.")


@once
def test_a_locked_file_is_refused_before_its_bytes_are_sent(me, api, rest, tenant):
    rest.put("clients.mov", b"old")
    with new_user(api, tenant, Role.MEMBER) as colleague:
        ok(colleague.rest.ask("PUT", "lock", "clients.mov"))
    wire = Wire(me, passing=100)
    me.upload({"clients.mov": LARGE})
    me.is_refused(f"is locked by {colleague.email}")
    assert (wire.asked, open_uploads(tenant)) == (1, [])


def test_a_notice_tells_only_of_what_this_upload_changed(form, rest):
    def told(**sent):
        files = [("file", each) for each in sent.items()]
        return text_of(form.follow(form.submit("/upload/", files=files)))

    for name in ("same", "other", "folder/file"):
        rest.put(name, b"1")
        rest.put(name, b"2")
    said = told(same=b"2")
    assert "“same” is already here" in said and "Undo" not in said and "replaced" not in said
    assert "Uploaded 2 items. 1 of them replaced" in told(same=b"2", other=b"3")
    assert "Uploaded 1 of 2. It replaced" in told(other=b"4", folder=b"")


def test_a_guest_who_may_edit_one_file_uploads_its_next_version(new_person, api, rest, tenant):
    rest.put("private/offer.docx", b"\0old")
    with new_user(api, tenant) as guest:
        share(rest.http, "private/offer.docx", user=guest.email, permission="edit")
    theirs = new_person().sign_in(guest.token)
    theirs.click("offer.docx")
    theirs.upload({"offer (1).docx": b"\0new"}, "Upload a new version")
    theirs.is_told("replaced what was there")
    assert (rest.names("private"), rest.read("private/offer.docx")) == (["offer.docx"], b"\0new")


@once
def test_an_upload_keeps_its_name(me, rest):
    names = ['say "hi"; name="x".txt', "C:\\back\\slash\\", "50%25 é 日本.txt", "50%22", "a\nb"]
    me.upload({**dict.fromkeys(names, b"x"), "large %22\n": LARGE})
    me.is_told("Uploaded")
    assert rest.names() == sorted([*names, "large %22\n"])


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
    theirs.upload({"new": b"from a guest"})
    theirs.is_told("Uploaded")
    assert rest.read("inbox/new") == b"from a guest"
    revoke(rest.http, inbox)
    assert theirs.reload().status == 403
