"""The timeline's sentences and filters, and what Undo says and where it leads."""

import re
from html import unescape
from urllib.parse import urlsplit

import pytest

from bvfs.model.operations import Unlink
from bvfs_server.api.web import local_times
from bvfs_server.db.writing import writing
from bvfs_server.errors import Invalid, TooLarge
from bvfs_server.services.files import activities, edits, undoing
from bvfs_server.services.sharing.access import Ref
from tests.server.clients import new_file, new_folder
from tests.server.pages import text_of
from tests.server.rest import ok


def move(rest, path, to):
    ok(rest.ask("POST", "move", path, json={"path": to}))


def undo(form, rest, sender="/files/", activity=None, action="/undo/", **fields):
    """The latest activity, unless told. Gives the page that it leads to."""
    activity = activity or rest.activities()[0]["id"]
    answer = form.submit(action, headers={"Referer": sender}, activity=activity, **fields)
    page = form.follow(answer)
    assert page.status_code == 200
    return urlsplit(str(page.url)).path, text_of(page)


def test_each_activity_is_told_in_a_sentence(rest, device, tenant):
    rest.put("a/b/one", b"1")
    rest.put("a/two", b"2")
    rest.put("a/two", b"3")
    move(rest, "a/two", "a/2")
    move(rest, "a/2", "a/b/2")
    move(rest, "a/b", "b")
    ok(rest.ask("PATCH", "labels", "b/2", json={"add_tags": ["draft"]}))
    device.apply(new_folder(b"x"), new_folder(b"y"))
    device.apply(new_file(b"p"), new_file(b"q"))
    ok(rest.ask("DELETE", "", "b"))
    ok(rest.undo(rest.activities()[0]["id"]))
    ok(rest.ask("DELETE", "", "p"))
    ok(rest.ask("POST", "restore", "p"))
    rest.put("x/.git/HEAD", b"ref: refs/heads/main\n")
    rest.put("x/.git/HEAD", b"ref: refs/heads/other\n")
    everything = activities.ActivityFilters()
    found = activities.told(tenant.server, tenant.caller, Ref(), everything, "", 100).items
    assert [each.gist.sentence for each in reversed(found)] == [
        "Added the folder “a” with 1 file",
        "Added “two”",
        "Changed “two”",
        "Renamed “two” to “2”",
        "Moved “2” to “a/b”",
        "Moved the folder “b” to the top folder",
        "Changed tags or other details",
        "Added 2 folders",
        "Added 2 files",
        "Deleted the folder “b” with 2 files",
        "Brought back the folder “b” with 2 files",
        "Deleted “p”",
        "Brought back “p”",
        "Added the folder “.git”",
        "Changed a git repository",
    ]


def test_a_paths_timeline_says_when_an_undo_would_reach_further(form, rest, device):
    device.apply(folder := new_folder(b"folder"))
    device.apply(new_file(b"inside", parent=folder.node), new_file(b"outside"))
    page = form.get("/timeline/folder/inside")
    assert "elsewhere too" in page.text
    assert 'name="activity"' not in page.text
    page = form.get("/activity/folder", params={"id": rest.activities()[0]["id"]})
    assert "Undo all of it" in page.text


def test_the_timeline_is_paged_and_filtered_by_the_readers_days(form, rest):
    for number in range(32):
        rest.put(f"file{number}", b"")
    first = form.get("/timeline/").text
    assert "“file1”" not in first
    cursor = first.split("cursor=")[1].split("&")[0]
    assert text_of(form.get("/timeline/", params={"cursor": cursor})).count("Added “") == 2
    day = rest.activities()[0]["end"][:10]
    assert "file31" in form.get("/timeline/", params={"since": day, "until": day}).text
    for asked in {"until": "2020-01-01"}, {"since": "2999-01-01"}, {"by": "nobody"}:
        assert "fits these filters" in form.get("/timeline/", params=asked).text


def test_a_timeline_does_not_count_the_largest_activities(form, rest, tenant, device, monkeypatch):
    def told(path):
        asked = Ref(path=path), activities.ActivityFilters(), "", 10
        found = activities.told(tenant.server, tenant.caller, *asked).items
        return [(each.gist.sentence, each.goes_further) for each in found]

    rest.put("apart", b"")
    for name in b"a", b"b":
        top = new_folder(name)
        device.apply(top, *(new_file(b"%03d" % number, parent=top.node) for number in range(250)))
    monkeypatch.setattr(activities, "_BUDGET", 300)
    newest, *others = [sentence for sentence, _ in told(b"")]
    assert newest == "Added the folder “b” with 250 files"
    assert others == ["Made at least 251 changes", "Added “apart”"]
    monkeypatch.setattr(activities, "_BUDGET", 0)
    assert told(b"a") == [("Made at least 251 changes", False)]
    assert told(b"a/000") == [("Added the folder “a”", True)]
    assert told(b"apart") == [("Added “apart”", False)]
    assert rest.activities()[0]["added"] == 250
    assert form.get("/activity/apart", params={"id": rest.activities()[0]["id"]}).is_success


def test_a_huge_activity_is_refused_and_shortened_unread(rest, tenant, device, monkeypatch):
    def require_unread(activity):
        with monkeypatch.context() as patch:
            patch.setattr(edits, "TREE_ITEMS", 248)
            patch.delattr(undoing, "_preloaded")
            told = activities.one(*asking, activity, Ref())
            assert told.gist.sentence.startswith("Made at least 25")
            assert activities.one(*asking, activity, Ref(path=b"top")).is_counted
            with pytest.raises(TooLarge, match="limit of 248"):
                undoing.undo(*asking, activity)

    asking = tenant.server, tenant.caller
    device.apply(top := new_folder(b"top"))
    device.apply(*(new_file(b"%03d" % number, parent=top.node) for number in range(250)))
    adding = rest.activities()[0]["id"]
    with monkeypatch.context() as patch:
        patch.setattr(edits, "TREE_ITEMS", 250)
        assert len(undoing.outlook(*asking, adding).changes) == 250
        patch.setattr(edits, "TREE_ITEMS", 1)
        assert undoing.undo(*asking, adding, [Ref(path=b"top/000")]).undo
    require_unread(adding)
    ok(rest.ask("DELETE", "", "top"))
    require_unread(rest.activities()[0]["id"])


def test_many_changes_to_few_items_are_undone(rest, tenant, monkeypatch):
    files = [new_file(b"%d" % number) for number in range(6)]
    removals = [Unlink(it.time, it.node, it.parent, it.name) for it in files[2:]]
    with writing(tenant.server.pool, tenant.caller.tenant) as tx:
        edits.apply(tx, tenant.caller, [*files, *removals])
    assert rest.names() == ["0", "1"]
    monkeypatch.setattr(edits, "TREE_ITEMS", 2)
    assert undoing.undo(tenant.server, tenant.caller, rest.activities()[0]["id"]).undo
    assert rest.names() == []


def test_local_times_mind_the_clocks_changes():
    berlin = "Europe/Berlin"
    assert local_times.day_start("2024-03-31", berlin) == "2024-03-30T23:00:00Z"
    assert local_times.day_end("2024-03-31", berlin) == "2024-03-31T21:59:59Z"
    assert local_times.day_start("2024-09-08", "America/Santiago") == "2024-09-08T04:00:00Z"
    assert local_times.instants("2024-07-01T12:00", "") == ["2024-07-01T12:00:59Z"]
    twice = ["2024-10-27T00:30:59Z", "2024-10-27T01:30:59Z"]
    assert local_times.instants("2024-10-27T02:30", berlin) == twice
    for typed, zone, cause in [
        ("2024-03-31T02:30", berlin, "never came"),
        ("2999-01-01T00:00", berlin, "not come yet"),
        ("0001-01-01T00:00", berlin, "too long ago"),
        ("soon", berlin, "not a date"),
        ("2024-07-01T12:00", "../etc/passwd", "time zone"),
    ]:
        with pytest.raises(Invalid, match=cause):
            local_times.instants(typed, zone)


def test_a_timeline_takes_the_last_day_that_can_be_typed(form, rest):
    rest.put("kept.txt", b"text")
    assert "kept.txt" in form.get("/timeline/?until=2999-12-31").raise_for_status().text
    assert "kept.txt" not in form.get("/timeline/?since=2999-12-31").raise_for_status().text


def test_undo_leads_to_a_page_that_still_exists(form, rest):
    rest.put("top/kept/file", b"")
    rest.put("top/new/deep/file", b"")
    assert undo(form, rest, "/files/top/new/deep")[0] == "/files/top"
    move(rest, "top/kept", "top/renamed")
    assert undo(form, rest, "/files/top/renamed?cursor=00")[0] == "/files/top/kept"
    move(rest, "top/kept", "moved")
    assert undo(form, rest, "/files/moved/file")[0] == "/files/top/kept/file"
    move(rest, "top/kept", "moved")
    assert undo(form, rest, "/timeline/moved")[0] == "/timeline/top/kept"
    rest.put("top/brief", b"")
    assert undo(form, rest, "/timeline/top/brief")[0] == "/timeline/top/brief"
    ok(rest.http.post("/v1/folders", json={"path": "top/around"}))
    move(rest, "top/kept", "top/around/kept")
    assert undo(form, rest, "/usage")[0] == "/usage"


def test_an_undo_that_does_nothing_says_so(form, rest):
    rest.put("file", b"")
    activity = rest.activities()[0]["id"]
    assert "Undone. Removed “file”." in undo(form, rest)[1]
    told = undo(form, rest, activity=activity)[1]
    assert "Nothing was undone" in told
    assert "Undo" not in told.split()
    assert "There is no activity" in undo(form, rest, activity="0" * 16)[1]
    ok(rest.http.post("/v1/folders", json={"path": "folder"}))
    activity = rest.activities()[0]["id"]
    rest.put("folder/later", b"")
    assert re.search("Nothing was undone.*holds later work", undo(form, rest, activity=activity)[1])


def test_an_activitys_links_lead_somewhere_after_its_folder_is_renamed(form, rest, device):
    device.apply(folder := new_folder(b"old"))
    device.apply(*(new_file(name, parent=folder.node) for name in (b"a", b"b")))
    activity = rest.activities()[0]["id"]
    move(rest, "old", "new")
    page = form.get("/activity/", params={"id": activity}).text.partition("<main")[2]
    for link in re.findall(r'href="([^"]+)', page):
        assert form.get(unescape(link)).status_code == 200, link
    action = re.search(r'action="(/undo/[^"]+)', page)[1]
    undo(form, rest, activity=activity, action=action, only=1)
    assert rest.names("new") == ["b"]


def test_a_purged_file_is_not_named(form, rest, device):
    device.upload(b"1", b"2")
    device.apply(new_file(b"secret", b"1"), new_file(b"kept", b"2"))
    activity = rest.activities()[0]["id"]
    for action in "", "trash":
        ok(rest.ask("DELETE", action, "secret"))
    for address in "/timeline/", f"/activity/?id={activity}":
        page = form.get(address).text
        assert ("Partly erased" in page, "secret" in page) == (True, False)
    assert "cannot return" in undo(form, rest, activity=activity)[1]


def test_one_file_is_undone_by_itself_whatever_its_name(form, rest, device):
    device.apply(new_file(b"caf\xe9 100%"), new_file(b"other"))
    page = form.get("/activity/", params={"id": rest.activities()[0]["id"]})
    action = re.search(r'action="(/undo/[^"]+)', page.text)[1]
    assert "Undone in part" in undo(form, rest, action=action, only=1)[1]
    assert rest.names() == ["other"]


def test_an_erased_version_is_named_and_never_shown_as_a_change(form, rest):
    for text in b"one\n", b"two\n":
        rest.put("file", text)
    ok(rest.ask("DELETE", "versions/1", "file"))
    page = text_of(form.get("/activity/", params={"id": rest.activities()[0]["id"]}))
    assert "file has lost its earlier version" in page
    assert "was erased, so the changes cannot be shown" in page
    assert "Undo" not in page.split()
    assert "Changes" not in text_of(form.get("/versions/file"))
    assert "Nothing was undone" in undo(form, rest)[1]
    assert rest.read("file") == b"two\n"


def test_an_activitys_page_is_bounded(form, rest, device):
    device.upload(long := b"line\n" * 1000 + b"x" * 100_000)
    device.apply(*(new_file(b"%02d" % number, long) for number in range(25)))
    asked = {"id": rest.activities()[0]["id"]}
    page = form.get("/activity/", params=asked).text
    assert (page.count('class="change"'), "More files" in page) == (20, True)
    assert page.count("<ins>") <= 20 * 200
    page = form.get("/activity/00", params=asked).text
    assert (page.count("<ins>"), len(page) < 50_000) == (1001, True)


def test_only_text_is_offered_line_by_line(form, rest):
    for name, offered in ("a.jpg", "Side by side"), ("a.mp4", None), ("a.txt", "Changes"):
        for data in b"1", b"2":
            rest.put(name, data)
        page = text_of(form.get(f"/versions/{name}"))
        assert [each for each in ("Side by side", "Changes") if each in page] == [offered][
            : bool(offered)
        ]
