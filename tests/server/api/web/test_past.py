"""The past in Chromium: the timeline, undo, moments, snapshots, versions and usage."""

import io
import random
import zipfile
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from PIL import Image
from playwright.sync_api import expect

from bvfs.model import activities
from bvfs.model.limits import MIB
from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.events import meter
from tests.server.browser import ZONE
from tests.server.clients import new_file, new_folder
from tests.server.pages import PLAN
from tests.server.rest import ok
from tests.server.sharing import new_user


def picture(colour):
    Image.new("RGB", (480, 320), colour).save(data := io.BytesIO(), "PNG")
    return data.getvalue()


def main(me):
    return expect(me.get_by_role("main"))


def test_find_an_activity_see_its_changes_and_undo_what_is_safe(me, api, tenant, device, rest):
    folder, plan = new_folder(b"Launch"), PLAN.format("Monday").encode()
    device.upload(plan, b"Call the printer\n", picture("teal"))
    files = {b"plan.md": plan, b"to do.txt": b"Call the printer\n", b"logo.png": picture("teal")}
    made = [new_file(name, data, folder.node) for name, data in files.items()]
    device.apply(folder, *made, by=activities.begin(tenant.caller.email, "rsync"))
    with new_user(api, tenant, Role.MEMBER) as colleague:
        colleague.rest.put("Launch/logo.png", picture("orange"))
        colleague.rest.put("Launch/plan.md", PLAN.format("Friday").encode())
    me.open("Timeline")
    expect(me.row("Added the folder “Launch” with 3 files")).to_contain_text("with rsync on laptop")
    expect(me.row("plan.md").locator("time")).to_be_in_viewport()
    me.look("timeline")
    me.click("Changed “logo.png”")
    expect(me.locator(".sides img")).to_have_count(2)
    for image in me.locator(".sides img").all():
        expect(image).to_have_js_property("naturalWidth", 480)
    me.look("activity-pictures")
    me.click("Undo")
    me.is_told("Undone. Changed back “logo.png”.")
    assert rest.read("Launch/logo.png") == picture("teal")
    me.click("Undo", me.locator(".notice"))
    me.is_told("Undone")
    expect(me.locator("h1")).not_to_contain_text("Undone")
    assert rest.read("Launch/logo.png") == picture("orange")

    me.open("Timeline")
    me.click("Filter")
    me.get_by_label("Person").select_option(tenant.caller.email)
    me.click("Apply")
    expect(me.row(colleague.email)).to_have_count(0)
    me.look("timeline-filtered")
    me.choose("Undo", me.row("Added the folder"))
    me.is_refused("Nothing was undone")
    main(me).to_contain_text("Launch/plan.md has been changed since")
    main(me).to_contain_text("Only some of this can be undone")
    expect(me.locator("ins").last).to_have_text("+Call the printer")
    me.look("activity-conflicts")
    me.click("Undo the rest")
    me.is_told("Undone in part. Removed “to do.txt”.")
    assert rest.names("Launch") == ["logo.png", "plan.md"]


def test_browse_a_folder_as_it_was_and_restore_it(me, rest):
    rest.put("Launch/Drafts/plan.md", PLAN.format("Monday").encode())
    rest.put("Launch/budget.csv", b"item,cost\n")
    rest.put("Launch/Drafts/logo.png", picture("teal"))
    rest.put("Launch/Drafts/plan.md", PLAN.format("Friday").encode())
    ok(rest.ask("DELETE", "", "Launch/budget.csv"))
    rest.put("Launch/notes.txt", b"New\n")
    me.goto("/files/Launch")
    me.click("Timeline")
    me.click("Go to a date…")
    me.look("moment")
    me.fill("Date and time", f"{datetime.now(UTC).astimezone(ZoneInfo(ZONE)):%Y-%m-%dT%H:%M}")
    me.click("See it as it was")
    expect(me.get_by_role("note")).to_contain_text("You are looking at the past")
    expect(me.row("Drafts")).to_be_visible()
    me.goto("/timeline/Launch")
    me.choose("See just before", me.row("Changed “plan.md”"))
    expect(me.locator("td.name")).to_have_text(["Drafts", "budget.csv"])
    me.look("past-folder")
    _, saved = me.download(me.control("Download as zip"))
    assert b"Monday" in zipfile.ZipFile(saved).read("Drafts/plan.md")
    me.click("Drafts")
    expect(me.row("logo.png").locator("img")).not_to_have_js_property("naturalWidth", 0)
    me.click("plan.md")
    main(me).to_contain_text("Ship on Monday")
    assert b"Monday" in me.download(me.control("Download"))[1].read_bytes()
    me.look("past-file")
    me.click("Launch")
    me.click("Changes since")
    expect(me.locator(".change .badge")).to_have_text(["Changed", "Deleted", "Added"])
    me.look("since")
    me.click("Restore…", me.get_by_role("navigation", name="Views"))
    expect(me.locator(".paths")).to_contain_text(["plan.md", "budget.csv", "notes.txt"])
    me.look("go-back")
    me.click("Restore")
    me.is_told("Restored “Launch”")
    assert rest.names("Launch") == ["Drafts", "budget.csv"]
    assert b"Monday" in rest.read("Launch/Drafts/plan.md")
    me.click("Undo")
    me.is_told("Undone")
    assert rest.names("Launch") == ["Drafts", "notes.txt"]


def test_take_a_snapshot_go_back_to_it_and_delete_it(me, rest):
    rest.put("report.bin", old := random.Random(1).randbytes(MIB))
    me.open("Snapshots")
    me.fill("Name", "yesterday")
    me.click("Take a snapshot")
    me.is_refused("cannot name a snapshot", me.locator("#snapshot"))
    me.fill("Name", "Before the audit")
    me.click("Take a snapshot")
    me.is_told("Took the snapshot “Before the audit”.")
    rest.put("report.bin", b"\0")
    me.reload()
    expect(me.row("Before the audit")).to_contain_text("1.0 MiB")
    me.look("snapshots")
    me.choose("Compare with now", me.row("Before the audit"))
    expect(me.get_by_role("note")).to_contain_text("the snapshot “Before the audit”")
    expect(me.locator(".change h2")).to_have_text("report.bin")
    me.click("Restore…", me.get_by_role("navigation", name="Views"))
    me.click("Restore")
    me.is_told("Restored all files to the snapshot “Before the audit”.")
    assert rest.read("report.bin") == old
    me.open("Snapshots")
    me.choose("Delete…", me.row("Before the audit"))
    me.look("snapshot-deleting")
    me.click("Delete the snapshot")
    me.is_told("Deleted the snapshot")
    assert ok(rest.http.get("/v1/snapshots")) == []


def test_compare_versions_and_restore_one(me, rest, tenant):
    for day in ("Monday", "Tuesday", "Friday"):
        rest.put("plan.md", PLAN.format(day).encode())
    me.goto("/files/plan.md")
    me.click("Versions")
    expect(me.row("Version 2").get_by_text(tenant.caller.email)).to_be_in_viewport()
    expect(me.row("Version 2").locator("time")).to_be_in_viewport()
    me.look("versions")
    me.click("Changes", me.row("Version 3"))
    expect(me.locator("del")).to_have_text("-Ship on Tuesday.")
    expect(me.locator("ins")).to_have_text("+Ship on Friday.")
    me.fill("From version", "1")
    me.click("Compare")
    expect(me.locator("del")).to_have_text("-Ship on Monday.")
    me.look("diff")
    me.click("Versions")
    me.choose("Restore", me.row("Version 1"))
    main(me).to_contain_text("Ship on Monday")
    assert len(rest.items("versions", "plan.md")) == 4


def test_see_what_takes_the_space(me, rest, tenant):
    noise = random.Random(1).randbytes
    rest.put("Video/Raw/take 1.mov", noise(2 * MIB))
    rest.put("Video/poster.psd", noise(MIB))
    rest.put("Video/poster.psd", noise(MIB))
    rest.put("Accounts/old.zip", noise(MIB // 2))
    ok(rest.ask("DELETE", "", "Accounts/old.zip"))
    tenants.set_quota(tenant.server.pool, tenant.id, 8 * MIB)
    meter.rebuild(tenant.server, tenant.id)
    me.open("Usage")
    main(me).to_contain_text("4.5 MiB used of 8.0 MiB")
    expect(me.locator(".legend dd")).to_have_text(["3.0 MiB", "1.0 MiB", "512.0 KiB", "0 B"])
    expect(me.row(tenant.caller.email).first).to_be_visible()
    me.look("usage")
    me.click("Video")
    expect(me.locator("td.figure")).to_have_text(["2.0 MiB", "0 B", "1.0 MiB", "1.0 MiB"])
    me.look("usage-folder")
