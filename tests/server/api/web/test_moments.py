"""Past moments, snapshots and usage at their edges, without a browser."""

import io
import random
import re
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from html import unescape

import pytest

from bvfs.model.limits import KIB, MIB
from bvfs.model.units import DAY, HOUR
from bvfs.namespace.config import TreeConfig
from bvfs.protocol import wire
from bvfs_server.db.connections import DbSession
from bvfs_server.errors import TooLarge
from bvfs_server.services import schedule
from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.files import breakdown, edits, past_trees
from bvfs_server.services.sharing.access import Ref
from tests.clocks import ago, later
from tests.server.clients import new_file, new_folder
from tests.server.pages import signed_in, text_of
from tests.server.rest import ok
from tests.server.sharing import new_user, share
from tests.server.spaces import new_space


def snapshot(rest, name):
    return ok(rest.http.post("/v1/snapshots", json={"name": name}))["name"]


def names(page):
    return re.findall(r'class="name">.*?<bdi>(.*?)</bdi>', page.text, re.S)


def go_back(form, path, at, **fields):
    answer = form.submit(f"/go-back/{path}", at=at, **fields)
    return text_of(form.follow(answer) if answer.is_redirect else answer)


def test_a_renamed_or_deleted_folder_is_browsed_and_restored(form, rest):
    rest.put("top/old/file", b"1")
    at = snapshot(rest, "then")
    ok(rest.ask("POST", "move", "top/old", json={"path": "top/new"}))
    rest.put("top/new/file", b"2")
    assert names(form.get("/past/top/new", params={"at": at})) == ["file"]
    assert "Restored “top”" in go_back(form, "top", at)
    assert (rest.names("top"), rest.read("top/old/file")) == (["old"], b"1")
    assert "Nothing was restored" in go_back(form, "top", at)
    ok(rest.ask("DELETE", "", "top"))
    assert "Restored “file”" in go_back(form, "top/old/file", at)
    assert rest.read("top/old/file") == b"1"
    rest.put("later", b"")
    assert "nothing of this name then" in form.get("/past/later", params={"at": at}).text
    assert "Moved “later” to the trash" in go_back(form, "later", at)
    assert "nothing of this name then" in go_back(form, "never", at)


def test_a_snapshot_may_be_named_like_the_side_of_an_activity(form, rest):
    for name in "before", "after":
        rest.put(name, b"")
        snapshot(rest, name)
    assert names(form.get("/past/", params={"at": "before"})) == ["before"]
    rest.put("later", b"")
    assert "to the snapshot “after”" in go_back(form, "", "after")
    assert rest.names() == ["after", "before"]


def test_a_restore_never_says_that_what_it_left_is_as_it_was(form, rest):
    files = "erased/__pycache__/file", "repo/.git/HEAD"
    for path in files:
        rest.put(path, b"1")
    at = rest.activities()[0]["end"]
    for path in files:
        rest.put(path, b"2")
    ok(rest.ask("DELETE", "versions/1", files[0]))
    for path, left in ("erased", "their past was erased"), ("repo", "git keeps its own past"):
        for told in text_of(form.get(f"/go-back/{path}?at={at}")), go_back(form, path, at):
            assert (left in told, "it is as it was" in told) == (True, False), told


def test_a_restore_is_planned_in_few_statements_though_others_write(
    rest, tenant, device, monkeypatch
):
    def counted(session, *words):
        statements.append(words)
        return query(session, *words)

    def after_another_write(*place):
        rest.put("elsewhere", b"")
        return writing(*place)

    server, caller, statements = tenant.server, tenant.caller, []
    top, query, writing = new_folder(b"top"), DbSession.query, past_trees.writing
    device.apply(top, *(new_file(b"%d" % number, parent=top.node) for number in range(90)))
    at = past_trees.resolve(server, caller, snapshot(rest, "then")).moment
    ok(rest.ask("DELETE", "", "top"))
    monkeypatch.setattr(DbSession, "query", counted)
    monkeypatch.setattr(past_trees, "writing", after_another_write)
    past_trees.restore(server, caller, Ref(path=b"top"), at, dry_run=True)
    assert len(statements) < 2 * 90
    assert len(past_trees.restore(server, caller, Ref(path=b"top"), at).changes) == 90
    assert (rest.names(), len(rest.names("top"))) == (["elsewhere", "top"], 90)


def test_folders_count_towards_a_restores_limit(rest, tenant, device, monkeypatch):
    server, caller = tenant.server, tenant.caller
    at = past_trees.resolve(server, caller, snapshot(rest, "empty")).moment
    device.apply(*(new_folder(b"%d" % number) for number in range(4)))
    monkeypatch.setattr(edits, "TREE_ITEMS", 3)
    with pytest.raises(TooLarge):
        past_trees.restore(server, caller, Ref(), at)
    assert len(rest.names()) == 4


def test_a_folder_is_no_picture(form, rest):
    rest.put("folder/file", b"1")
    asked = {"at": snapshot(rest, "then"), "part": "picture"}
    assert form.get("/past-download/folder", params=asked).status_code == 404


def test_a_past_folder_has_the_presents_order_and_pages(form, rest, device):
    device.apply(*(new_file(b"file%d" % number) for number in range(1, 103)))
    at = snapshot(rest, "a & b")
    page = form.get("/past/", params={"at": at})
    assert names(page)[:10] == [f"file{number}" for number in range(1, 11)]
    following = unescape(re.search(r'href="([^"]+)" aria-label="Next page"', page.text)[1])
    assert names(form.get(f"/past/{following}")) == ["file101", "file102"]


def test_a_restore_does_only_what_was_shown_and_respects_locks(api, form, rest, tenant):
    rest.put("file", b"1")
    at = snapshot(rest, "then")
    rest.put("file", b"2")
    seen = re.search(r'name="seen" value="(\w+)"', form.get(f"/go-back/?at={at}").text)[1]
    with new_user(api, tenant, Role.MEMBER) as colleague:
        colleague.rest.put("theirs", b"")
        again = go_back(form, "", at, seen=seen, headers={"Referer": f"/go-back/?at={at}"})
        assert re.search("nothing was restored.*not here then .1. theirs", again)
        ok(colleague.rest.ask("PUT", "lock", "file"))
        assert colleague.email in go_back(form, "", at)
    assert (rest.names(), rest.read("file")) == (["file", "theirs"], b"2")


def test_a_time_includes_what_was_done_offline_by_then(form, rest, tenant, device):
    with ago(3 * HOUR):
        edits.put(tenant.server, tenant.caller, Ref(path=b"early"), [b"1"])
    rest.put("late", b"")
    device.apply(new_file(b"offline"), ages=(2 * HOUR,))
    at = f"{datetime.now(UTC) - timedelta(hours=1):%Y-%m-%dT%H:%M:%SZ}"
    shown = names(form.get("/past/", params={"at": at}))
    zipped = zipfile.ZipFile(io.BytesIO(form.get("/past-download/", params={"at": at}).content))
    go_back(form, "", at)
    assert shown == zipped.namelist() == rest.names() == ["early", "offline"]


def test_a_forgotten_moment_is_refused_by_name(form, rest, device, server, tenant):
    device.call(wire.CONFIGURE, "retention", TreeConfig(retention="1d"))
    rest.put("folder/kept", b"1")
    at = snapshot(rest, "kept")
    passing = rest.put("folder/passing", b"2") and rest.activities()[0]
    ok(rest.ask("DELETE", "", "folder/passing"))
    rest.put("folder/kept", b"3")
    with later(3 * DAY):
        schedule.run(server, tenant.id, "lifecycle")
    for page in "past", "past-download", "since", "go-back":
        answer = form.get(f"/{page}/folder", params={"at": passing["end"]})
        assert (answer.status_code, names(answer)) == (410, [])
        assert f"“{passing['end']}” is no longer kept" in answer.text
        assert form.get(f"/{page}/folder?at=after/{passing['id']}").status_code in (404, 410)
    assert names(form.get("/past/folder", params={"at": at})) == ["kept"]
    go_back(form, "folder", at)
    assert rest.read("folder/kept") == b"1"


def test_a_purged_file_is_not_passed_over_in_silence(form, rest):
    rest.put("folder/kept", b"1")
    rest.put("folder/secret", b"2")
    at = rest.activities()[0]["end"]
    ok(rest.ask("DELETE", "", "folder/secret"))
    ok(rest.ask("DELETE", "trash", "folder"))
    page = form.get("/past/folder", params={"at": at})
    assert re.search("erased for good|no longer kept", page.text)
    assert "secret" not in page.text


def test_bad_moments_are_refused_beside_the_picker(form, rest):
    rest.put("file", b"")
    for asked, cause in [
        ({"at": "nonsense"}, "neither a snapshot nor a time"),
        ({"at": "2001-01-01"}, "neither a snapshot nor a time"),
        ({"at": "before/xyz"}, "no activity"),
        ({"at": "a\0b"}, "neither a snapshot nor a time"),
        ({"time": "2024-10-27T02:30", "zone": "Europe/Berlin"}, "came twice"),
        ({"time": "2024-03-31T02:30", "zone": "Europe/Berlin"}, "never came"),
    ]:
        page = text_of(form.get("/past/", params=asked))
        assert (cause in page, "See it as it was" in page) == (True, True), page
    file = ok(rest.ask("GET", "", "file"))["id"]
    for state in -1, 9, 2**70:
        assert form.get(f"/as-it-was/file?file={file}&state={state}").status_code == 404
    assert form.get("/timeline/?by=%00").status_code == 200
    for name in "", "a/b", "a\0b", "x" * 300:
        assert "cannot name a snapshot" in form.submit("/snapshots/", name=name).text
    assert form.submit("/delete-snapshot/", name="a\0b").status_code == 404


def test_a_guest_is_offered_none_of_the_past(api, rest, guest):
    rest.put("folder/file", b"")
    share(rest.http, "folder", user=guest.email, permission="manage")
    with signed_in(api.url, guest.token) as form:
        for path in "folder", "folder/file":
            assert not re.search(
                "/(timeline|snapshots|past|usage)", form.get(f"/files/{path}").text
            )


def test_the_past_works_in_a_second_space_whose_quota_is_used_up(api, form, rest, tenant):
    space, home = new_space(tenant), "/spaces/design"
    rest.put("elsewhere", b"of the first space")
    for data in b"one\n", b"two\n":
        edits.put(space.server, space.caller, Ref(path=b"folder/file"), [data])
        form.submit(f"{home}/snapshots/", name=data.decode())
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    for page in "timeline/", "snapshots/", "usage", "usage/folder", "past/?at=one", "since/?at=one":
        answer = form.get(f"{home}/{page}").raise_for_status()
        assert "elsewhere" not in text_of(answer)
        main = answer.text.partition("<main")[2]
        assert all(each.startswith(home) for each in re.findall(r'(?:href|action)="(/[^"]*)', main))
    assert "The quota is used up" in form.get(f"{home}/usage").text
    form.submit(f"{home}/go-back/folder", at="one")
    assert form.get(f"{home}/download/folder/file").content == b"one\n"
    activity = re.findall(r'name="activity" value="(\w+)"', form.get(f"{home}/timeline/").text)[-1]
    sender = {"Referer": f"{home}/files/folder"}
    answer = form.submit(f"{home}/undo/", headers=sender, activity=activity)
    assert answer.headers["location"].startswith(f"{home}/files/?")
    assert space.check() == []


def test_snapshots_in_rest(rest):
    made = [ok(rest.http.post("/v1/snapshots", json={"name": name})) for name in ("a b", "c")]
    assert ok(rest.http.get("/v1/snapshots")) == made[::-1]
    assert rest.http.post("/v1/snapshots", json={"name": "c"}).status_code == 409
    ok(rest.http.delete("/v1/snapshots/a b"))
    assert ok(rest.http.get("/v1/snapshots")) == made[1:]
    assert ok(rest.http.get("/v1/audit"))["items"][0]["action"] == "snapshot.delete"


def test_shared_bytes_count_once_and_add_up_to_the_quotas_figure(rest, tenant, monkeypatch):
    noise = random.Random(1).randbytes
    rest.put("a/shared", noise(KIB))
    rest.put("a/first", noise(2 * KIB))
    snapshot(rest, "one")
    rest.put("a/first", large := noise(20 * MIB))
    snapshot(rest, "two")
    ok(rest.ask("DELETE", "", "a/shared"))
    rest.put("b/c/copy", large)
    rest.put("b/c/trashed copy", large)
    rest.put("b/trashed", noise(4 * KIB))
    for path in "b/trashed", "b/c/trashed copy":
        ok(rest.ask("DELETE", "", path))
    rest.put("b/c/edited", noise(8 * KIB))
    rest.put("b/c/new", b"")
    ok(rest.ask("POST", "move", "b/c/new", json={"path": "b/c/edited", "overwrite": True}))
    found = breakdown.of_space(tenant.server, tenant.caller)
    parts = found.present, found.snapshots, found.trash, found.versions
    assert parts == (20 * MIB, 3 * KIB, 4 * KIB, 8 * KIB)
    assert sum(parts) == tenants.usage(tenant.server.pool, tenant.id).used_bytes
    assert found.by_snapshot == {"one": 2 * KIB}
    assert found.folders[b"/"] == [
        (b"b", True, 20 * MIB, 12 * KIB),
        (b"a", True, 20 * MIB, 3 * KIB),
    ]
    assert found.folders[b"/b"] == [
        (b"c", True, 20 * MIB, 8 * KIB),
        (b"trashed", False, 0, 4 * KIB),
    ]
    rest.put("more", b"")
    assert breakdown.of_space(tenant.server, tenant.caller).head.seq > found.head.seq
    rest.put("still more", b"")
    monkeypatch.setattr(breakdown, "MOST_ROWS", 3)
    assert breakdown.of_space(tenant.server, tenant.caller) is None


def test_those_who_ask_for_the_usage_at_once_share_one_count(rest, tenant, monkeypatch):
    rest.put("file", b"1")
    counts, result = [], breakdown._Census.result

    def slowly(census, head):
        counts.append(head)
        time.sleep(0.2)
        return result(census, head)

    monkeypatch.setattr(breakdown._Census, "result", slowly)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(breakdown.of_space, [tenant.server] * 3, [tenant.caller] * 3))
    assert ([each.present for each in found], len(counts)) == ([1, 1, 1], 1)
