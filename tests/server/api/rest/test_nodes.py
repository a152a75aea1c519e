import time
from concurrent.futures import ThreadPoolExecutor
from stat import S_IFDIR, S_IFLNK, S_ISGID
from uuid import UUID

import pytest

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.model.operations import Link, SetAttrs, SetXattr, TakeSnapshot
from bvfs.namespace import paths
from bvfs.namespace.rules.modes import CAPABILITY
from bvfs_server.services.accounts import tenants
from bvfs_server.services.files import edits
from bvfs_server.services.sharing.access import Ref
from tests.server.clients import new_file, new_folder
from tests.server.rest import ok


def node_at(tenant, path):
    with tenant.session() as session:
        return paths.require(Rows(session), path)


def test_a_node_is_found_by_path_by_id_and_from_its_folder(rest):
    made = rest.put("docs/2026/été.txt", b"hello")
    folder = ok(rest.ask("GET", "", "docs"))
    assert (made["path"], made["size"], made["mime_type"]) == (
        "/docs/2026/été.txt",
        5,
        "text/plain",
    )
    assert ok(rest.ask("GET", "", "/docs//2026/été.txt")) == made
    assert ok(rest.ask("GET", "", "", node=made["id"])) == made
    assert ok(rest.ask("GET", "", "2026/été.txt", node=folder["id"])) == made
    assert rest.ask("GET", "", "docs/nothing").status_code == 404
    assert rest.ask("GET", "children", made["path"]).status_code == 409


def test_pages_hold_every_name_once_whatever_its_bytes(rest, device):
    names = [b"a", b"b\n", b"c\xff", b"c\xfe", b"d", b"e"]
    device.apply(*(new_file(name) for name in names))
    assert rest.names(limit=2) == [name.decode(errors="replace") for name in sorted(names)]


def test_a_link_is_shown_and_never_followed(rest, device):
    rest.put("real/file", b"x")
    device.apply(new_file(b"link")._replace(mode=S_IFLNK | 0o777, target=b"real", mtime=10**27))
    link = ok(rest.ask("GET", "", "link"))
    assert (link["kind"], link["target"], link["modified"][:4]) == ("symlink", "real", "9999")
    assert rest.ask("GET", "content", "link/file").status_code == 404
    assert rest.ask("GET", "content", "link").status_code == 400


def xattrs_at(tenant, path):
    with tenant.server.pool.session(tenant.id) as session:
        return Rows(session).xattrs(paths.require(Rows(session), path))


def test_new_nodes_take_after_their_folder_and_a_write_drops_privileges(rest, device, tenant):
    device.apply(new_folder(b"team")._replace(mode=S_IFDIR | S_ISGID | 0o775, uid=7, gid=8))
    rest.put("team/new/tool", b"one")
    made = node_at(tenant, b"/team/new/tool")
    assert (made.uid, made.gid, made.mode & 0o7777) == (7, 8, 0o644)
    device.apply(SetAttrs(time.time_ns(), made.id, 0o4755))
    device.apply(SetXattr(time.time_ns(), made.id, CAPABILITY, b"granted"))
    assert xattrs_at(tenant, b"/team/new/tool") == {CAPABILITY: b"granted"}
    rest.put("team/new/tool", b"two")
    assert xattrs_at(tenant, b"/team/new/tool") == {}
    assert node_at(tenant, b"/team/new/tool").mode & 0o7777 == 0o755


def test_move_and_copy_store_nothing_and_overwrite_only_on_request(rest, tenant):
    made, _ = rest.put("a/file", b"first"), rest.put("other", b"other")
    used = tenants.usage(tenant.server.pool, tenant.id).used_bytes
    ok(rest.http.post("/v1/folders", json={"path": "x/y"}))
    ok(rest.ask("POST", "copy", "a", json={"path": "x/y/b"}))
    ok(rest.ask("POST", "move", "a", json={"path": "c"}))
    assert ok(rest.ask("GET", "", "", node=made["id"]))["path"] == "/c/file"
    assert rest.read("x/y/b/file") == b"first"
    for action in ("copy", "move"):
        assert rest.ask("POST", action, "other", json={"path": "c/file"}).status_code == 409
        assert rest.ask("POST", action, "c", json={"path": "c/inside"}).status_code == 400
        ok(rest.ask("POST", action, "other", json={"path": "c/file", "overwrite": True}))
    assert [rest.read("c/file", version=n) for n in (1, 2)] == [b"first", b"other"]
    assert tenants.usage(tenant.server.pool, tenant.id).used_bytes == used


def test_the_id_of_a_file_with_two_names_picks_neither(rest, device):
    made = device.save(b"one", b"x")
    device.apply(Link(time.time_ns(), made.node, ROOT, b"two"))
    assert rest.ask("DELETE", "", "", node=UUID(bytes=made.node)).status_code == 400
    ok(rest.ask("DELETE", "", "two"))
    assert rest.names() == ["one"]


def test_a_trashed_folder_comes_back_without_what_was_deleted_before(rest):
    for name in ("early", "sub/b", "a"):
        rest.put(f"top/{name}", name.encode())
    top = ok(rest.ask("GET", "", "top"))
    ok(rest.ask("DELETE", "", "top/early"))
    ok(rest.ask("DELETE", "", "", node=top["id"]))
    assert rest.trashed(limit=1) == ["/top/a", "/top/early", "/top/sub/b"]
    assert rest.ask("GET", "", "", node=top["id"]).status_code == 404
    ok(rest.ask("POST", "restore", "", node=top["id"]))
    assert (rest.names("top"), rest.read("top/sub/b")) == (["a", "sub"], b"sub/b")
    assert rest.ask("DELETE", "", "").status_code == 400


def test_pages_of_the_trash_hold_every_file_once(rest):
    names = ["t/b", "t/bb", "t/z", "t/a/x", "t/a/a/x", "t/a b/x", "t/ab/x", "t/ab/y"]
    for name in (*names, "t/.git/x"):
        rest.put(name, b"")
    ok(rest.ask("DELETE", "", "t"))
    assert rest.trashed(limit=1) == rest.trashed("t", limit=3) == [f"/{name}" for name in names]
    assert rest.trashed("t/b") == ["/t/b"]
    assert "/t/.git/x" in rest.trashed(all=True)


def test_purging_erases_only_the_trash_that_it_names(rest):
    for name in ("a/gone", "a/live", "b/gone"):
        rest.put(name, name.encode())
    ok(rest.ask("DELETE", "", "a/gone"))
    ok(rest.ask("DELETE", "", "b/gone"))
    assert ok(rest.ask("DELETE", "trash", "", older_than="1d"))["files"] == 0
    assert ok(rest.ask("DELETE", "trash", "a")) == {"files": 1, "versions": 1, "spared": 0}
    assert (rest.trashed(), rest.read("a/live")) == (["/b/gone"], b"a/live")
    assert rest.ask("POST", "restore", "a/gone").status_code == 404  # Its name is forgotten.


def test_an_old_id_never_stands_for_a_later_file_of_its_name(rest):
    old = rest.put("name", b"old")
    ok(rest.ask("DELETE", "", "name"))
    rest.put("name", b"new")
    ok(rest.ask("DELETE", "", "name"))
    assert rest.ask("DELETE", "trash", "", node=old["id"]).status_code == 404
    assert rest.trashed() == ["/name"]


def test_versions_and_etags_follow_the_name_through_an_editors_save(rest):
    first = rest.put("notes", b"first")
    rest.put("notes.tmp", b"second")
    ok(rest.ask("POST", "move", "notes.tmp", json={"path": "notes", "overwrite": True}))
    assert rest.ask("DELETE", "", "notes", headers={"If-Match": first["etag"]}).status_code == 412
    ok(rest.ask("POST", "restore", "notes", version=1))
    versions = rest.items("versions", "notes", limit=2)
    assert [(each["version"], each["size"]) for each in versions] == [(3, 5), (2, 6), (1, 5)]
    assert (rest.read("notes"), rest.read("notes", version=2)) == (b"first", b"second")


@pytest.mark.parametrize(("start", "left"), [(b"SQLite format 3\0", []), (b"tar", ["a-wal"])])
def test_only_a_database_takes_its_log_back_with_it(rest, start, left):
    for filling in b"1", b"2":
        rest.put("a", start.ljust(512, filling))
    rest.put("a-wal", b"later")
    ok(rest.ask("POST", "restore", "a", version=1))
    assert rest.names() == ["a", *left]


def test_deleting_a_version_spares_the_present_and_snapshots(rest, device):
    rest.put("f", b"1")
    device.apply(TakeSnapshot(time.time_ns(), "kept"))
    rest.put("f", b"2")
    rest.put("f", b"3")
    answers = [rest.ask("DELETE", f"versions/{n}", "f").status_code for n in (1, 2, 2, 3, 4)]
    assert answers == [409, 204, 204, 409, 404]
    assert [each["pruned"] for each in rest.items("versions", "f")] == [False, True, False]
    assert rest.ask("GET", "content", "f", version=2).status_code == 410


def test_changes_come_once_each_and_a_waiting_request_is_woken(rest):
    def changes(**query):
        return ok(rest.http.get("/v1/changes", params={"path": "in", **query}))

    rest.put("in/a", b"1")
    rest.put("out", b"1")
    rest.put("in/a", b"2")
    ok(rest.ask("POST", "move", "in/a", json={"path": "in/b"}))
    seen, page = [], {"cursor": "", "more": True}
    while page["more"]:
        page = changes(cursor=page["cursor"], limit=2)
        seen += [(each["change"], each["path"], each["old_path"]) for each in page["items"]]
    assert seen == [
        ("added", "/in", None),
        ("added", "/in/a", None),
        ("modified", "/in/a", None),
        ("renamed", "/in/b", "/in/a"),
    ]
    assert changes(cursor="now") == {**page, "items": []}
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(changes, cursor=page["cursor"], wait=30)
        rest.put("out", b"2")
        ok(rest.ask("DELETE", "", "in/b"))
        assert [each["change"] for each in waiting.result()["items"]] == ["deleted"]
    for cursor, status in (("zz", 400), ("00000001" + "f" * 16, 400), ("00000002" + "0" * 16, 412)):
        assert rest.http.get("/v1/changes", params={"cursor": cursor}).status_code == status


BAD_PATHS = ["..", "a/../b", ".", "a\0b", "x" * 256, ".bvfs/a", "a/" * 129, "a" * 5000, "", "f/x"]


@pytest.mark.parametrize("path", BAD_PATHS, ids=range(len(BAD_PATHS)))
def test_a_bad_name_is_refused_wherever_a_name_is_given(rest, path):
    rest.put("f", b"x")
    to = {"path": path}
    answers = [
        rest.ask("PUT", "content", path),
        rest.ask("POST", "move", "f", json=to),
        rest.ask("POST", "copy", "f", json=to),
        rest.http.post("/v1/folders", json=to),
        rest.http.post("/v1/files", json={**to, "size": 1}),
    ]
    assert all(answer.is_client_error and answer.json()["cause"] for answer in answers)
    assert rest.names() == ["f"]


def test_a_tree_over_the_limit_is_refused_whole(rest, tenant, monkeypatch):
    for name in "abc":
        rest.put(f"tree/{name}", b"x")
    monkeypatch.setattr(edits, "TREE_ITEMS", 3)
    asking = tenant.server, tenant.caller, Ref(path=b"tree")
    with pytest.raises(BvfsError, match="over the limit of 3"):
        edits.trash(*asking)
    with pytest.raises(BvfsError, match="over the limit of 3"):
        edits.copy(*asking, edits.TargetRef(Ref(path=b"copy")))
    assert (rest.names(), rest.names("tree")) == (["tree"], ["a", "b", "c"])
