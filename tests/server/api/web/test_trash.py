"""The trash's pages."""

import html
import re
import time

import pytest
from playwright.sync_api import expect

from bvfs.model import activities
from bvfs.model.ids import NOW
from bvfs.model.operations import TakeSnapshot, Unlink
from bvfs.namespace import groups
from bvfs.namespace.plans import moves
from bvfs.namespace.rules import tree_rules
from bvfs_server.db.writing import writing
from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.files import edits
from bvfs_server.services.sharing.access import Ref
from tests.catalogs import TESTER
from tests.server.clients import new_file, new_folder
from tests.server.pages import picks_on, signed_in, text_of
from tests.server.rest import ok
from tests.server.spaces import new_space


def delete(rest, *paths):
    for path in paths:
        ok(rest.ask("DELETE", "", path))


def put(rest, *paths):
    for path in paths:
        if path.endswith("/"):
            ok(rest.http.post("/v1/folders", json={"path": path}))
        else:
            rest.put(path, path.encode())


def items(rest, path="", **query):
    """The id of each, by its path."""
    found = rest.items("trash", path, grouped=True, **query)
    return {each["node"]["path"]: each["node"]["id"] for each in found}


def told(form, url, **fields):
    page = form.get(form.submit(url, **fields).headers["location"]).text
    notice = re.search(r'role="(?:status|alert)">(.*?)</div>', page, re.S)[1]
    return " ".join(html.unescape(re.sub("<.*?>", " ", notice)).split())


def test_restore_a_part_of_a_folder_and_several_items_and_erase_one(me, rest):
    deep = "Clients/Harbour redevelopment/Drawings/Ground floor, revision 12.pdf"
    put(rest, deep, "Clients/Harbour redevelopment/Budget.csv", "Photos/2026/May/", "notes.txt")
    put(rest, "Salaries.xlsx")
    delete(rest, "Salaries.xlsx", "Clients/Harbour redevelopment", "Photos", "notes.txt")
    me.open("Trash")
    names = ["notes.txt", "Photos", "Harbour redevelopment", "Salaries.xlsx"]
    expect(me.locator("td.name")).to_contain_text(names)
    expect(me.row("Harbour")).to_contain_text("1 folder, 2 files")
    expect(me.row("Harbour").get_by_text("owner@example.org")).to_be_visible()
    me.look("trash")

    me.click("Harbour redevelopment")
    expect(me.locator("td.name")).to_contain_text(["Budget.csv", "Drawings"])
    me.look("trash-inside")
    assert me.broken_words() == []
    me.choose("Restore", me.row("Drawings"))
    me.is_told("Restored “Drawings”, with 1 file, to “Clients/Harbour redevelopment”.")
    assert rest.read(deep) == deep.encode()

    me.open("Trash")
    for name in ("notes.txt", "Photos"):
        me.use(me.get_by_label(f"Select {name}"))
    me.click("Restore", me.get_by_role("form", name="Selection"))
    me.is_told("Restored 2 items")
    me.look("trash-restored")
    assert (rest.names("Photos/2026"), rest.read("notes.txt")) == (["May"], b"notes.txt")

    me.use(me.get_by_label("Select all"))
    me.look("trash-selected")
    me.click("Delete for good…", me.get_by_role("form", name="Selection"))
    expect(me.locator("td.name")).to_contain_text(["Budget.csv", "Salaries.xlsx"])
    expect(me.get_by_role("heading")).to_have_text("Delete 2 items for good?")
    me.look("trash-erase")
    assert len(rest.trashed()) == 2
    me.click("Delete for good")
    me.is_told("Deleted 2 items for good.")
    assert rest.trashed() == []


def test_restoring_everything_in_a_folder_brings_back_every_deletion(form, rest):
    put(rest, "d/a", "d/b", "d/empty/", "other")
    delete(rest, "d/a", "d/b", "d/empty", "other")
    assert told(form, "/undelete/d", whole=True) == (
        "Restored 3 items: “empty” to “d”. “b” to “d”. “a” to “d”."
    )
    assert (rest.names("d"), list(items(rest))) == (["a", "b", "empty"], ["/other"])
    assert told(form, "/undelete/d", whole=True) == "Nothing was left to restore."


def test_a_restore_replaces_nothing_and_makes_the_way_to_its_place(form, rest):
    put(rest, "a.txt", "d.1/old", "gone/deep/f", "blocked/f", "moved/f")
    delete(rest, "a.txt", "d.1", "gone/deep/f", "gone", "blocked/f", "blocked", "moved/f")
    ids = items(rest)
    put(rest, "d.1/new", "blocked", "a (2).txt")
    rest.put("a.txt", b"newer")
    ok(rest.ask("POST", "move", "moved", json={"path": "there"}))
    taken = ", since its old place is taken."
    for path, said in {
        "/a.txt": f"“a.txt” to Files as “a (3).txt”{taken}",
        "/d.1": f"“d.1”, with 1 file, to Files as “d.1 (2)”{taken}",
        "/gone/deep/f": "“f” to “gone/deep”.",
        "/blocked/f": f"“f” to “blocked (2)”{taken}",
        "/moved/f": "“f” to “there”.",
    }.items():
        assert told(form, "/undelete/", item=ids[path]) == f"Restored {said}"
    assert [rest.read(path) for path in ("a.txt", "a (3).txt")] == [b"newer", b"a.txt"]
    assert (rest.names("d.1"), rest.names("d.1 (2)")) == (["new"], ["old"])
    assert told(form, "/undelete/", item=[ids["/gone"], ids["/blocked"]]) == (
        "Restored 1 of 2 items: “blocked” to Files as “blocked (3)”"
        f"{taken} “gone” was not restored. It is back already."
    )


def test_erasing_takes_what_was_confirmed_and_no_later_deletion(api, form, rest, tenant, device):
    put(rest, "d/earlier", "d/f", "hollow/in/", "kept", "later")
    device.apply(TakeSnapshot(0, "before"))
    delete(rest, "d/earlier", "d", "hollow", "kept")
    ids = items(rest)
    chosen = [ids["/d"], ids["/hollow"]]
    page = form.get("/erase/", params={"item": chosen}).text
    assert "earlier" in page.partition("goes too")[2]
    upto = re.search(r'name="upto" value="(\d+)"', page)[1]
    with signed_in(api.url, tenant.add_user(Role.MEMBER)) as member:
        assert "for good" not in member.get("/trash/").text
    delete(rest, "later")
    assert told(form, "/erase/", item=chosen, upto=upto) == (
        "Deleted 2 items for good. Snapshots or forks still keep 2 versions."
    )
    assert list(items(rest)) == ["/later", "/kept"]
    assert "It was erased for good" in told(form, "/undelete/", item=ids["/d"])
    assert told(form, "/erase/", whole=True, upto=upto).startswith("Emptied the trash.")
    assert list(later := items(rest)) == ["/later"]
    rest.put("later", b"again")
    assert told(form, "/erase/", item=later["/later"], upto=10**9).startswith(
        "Nothing was deleted."
    )
    assert rest.read("later", version=1) == b"later"


def test_the_trash_is_paged_and_any_deleted_folder_has_a_page(form, rest):
    put(rest, *(f"top/only/folders{number}/" for number in range(3)), "node_modules/x", "f")
    delete(rest, "top/only/folders0", "node_modules", "f", "top")
    assert list(items(rest, limit=1)) == ["/top", "/f", "/top/only/folders0"]
    assert "/node_modules" in items(rest, all=True)
    page = form.get("/files/top/only", follow_redirects=True).text
    assert "folders1" in page and "folders0" not in page
    assert form.get("/trash/never").status_code == 404
    assert form.submit("/undelete/").status_code == 400
    ok(rest.ask("POST", "restore", "", node=items(rest)["/top/only/folders0"]))
    assert "folders0" in rest.names("top/only")


def test_the_logs_of_a_database_that_still_exists_are_temporary(form, rest):
    rest.put("app.db", groups.HEADER.ljust(4096, b"\0"))
    logs = ["app.db-wal", "app.db-shm", "app.db-journal"]
    put(rest, *logs, "travel", "travel-journal")
    delete(rest, *logs, "travel-journal")
    assert list(items(rest)) == ["/travel-journal"]
    assert "app.db-" not in form.get("/trash/").text
    assert "app.db-wal" in form.get("/trash/", params={"all": True}).text
    delete(rest, "app.db")
    assert "/app.db-wal" in items(rest)


def asked(form, path="", **query):
    """What the page says before it erases, and the fields of its form."""
    page = form.get(f"/erase/{path}", params=query)
    return text_of(page), {"upto": re.search(r'name="upto" value="(\d+)"', page.text)[1], **query}


@pytest.mark.parametrize(
    ("earlier", "later", "chosen", "named"),
    [
        ("d/sub/old", "d/sub/new", "d/sub", "sub in d 1 file"),
        ("d/f", "d/f", "d/f", "f in d 3 B"),
        ("d/f/old", "d/f", "d/f", "f in d 1 file"),
        ("d", "d/new", "d", "d 1 B"),
    ],
)
def test_erasing_names_all_that_had_the_path_before(form, rest, earlier, later, chosen, named):
    put(rest, earlier)
    delete(rest, "d")
    put(rest, later)
    node = ok(rest.ask("GET", "", chosen))["id"]
    delete(rest, "d")
    assert named in asked(form, item=node)[0].partition("goes too")[2]


def test_emptying_a_folders_trash_names_the_earlier_folder_of_its_name(form, rest):
    put(rest, "d/old")
    delete(rest, "d")
    put(rest, "d/f")
    delete(rest, "d/f")
    assert "d 1 file" in asked(form, "d")[0].partition("goes too")[2]


def test_a_list_of_what_goes_too_says_that_it_is_cut(form, rest, tenant):
    d = new_folder(b"d")
    files = [new_file(b"%d" % n, parent=d.node) for n in range(101)]
    with writing(tenant.server.pool, tenant.id) as tx:
        for operation in d, *files, *(Unlink(1, f.node, d.node, f.name) for f in files):
            tree_rules.apply(tx, operation, TESTER)
    delete(rest, "d")
    assert "and more" in asked(form, item=items(rest, limit=1000)["/d"])[0]


@pytest.mark.parametrize("whole", [False, True])
def test_a_folder_that_moves_in_after_the_question_keeps_its_trash(form, rest, whole):
    put(rest, "other/precious", "d/f")
    delete(rest, "other/precious", "d/f" if whole else "d")
    fields = asked(form, "d", whole=True)[1] if whole else asked(form, item=items(rest)["/d"])[1]
    ok(rest.ask("POST", "move", "other", json={"path": (to := "d/in" if whole else "d")}))
    assert "Nothing was deleted" in form.submit("/erase/d", **fields).text
    assert rest.read(f"{to}/precious", version=1) == b"other/precious"


def test_a_folder_comes_back_with_all_that_its_row_showed(form, rest, tenant):
    """As after a script's `rm -r d/old d/sub/older; rm -r d`."""
    put(rest, "d/alone", "d/old/f", "d/sub/older", *(f"d/sub/{n}" for n in range(5)))
    delete(rest, "d/alone")
    by = activities.begin("ann", "sh")
    with writing(tenant.server.pool, tenant.id) as tx:
        for process, path in enumerate([b"/d/old", b"/d/sub/older", b"/d"], 1):
            for operation in list(moves.plan_removal(tx, NOW, path, time.time_ns(), process)):
                tree_rules.apply(tx, operation, by)
    assert "2 folders, 7 files" in text_of(form.get("/trash/"))
    assert "“d”, with 7 files," in told(form, "/undelete/", item=items(rest)["/d"])
    assert (rest.names("d/old"), list(items(rest))) == (["f"], ["/d/alone"])


def test_the_trash_and_the_folder_work_over_the_quota_and_after_a_purge(form, rest, tenant):
    put(rest, "d/secret", "d/sub/secret", "d/sub/kept", "d/kept")
    secrets = [ok(rest.ask("GET", "", path))["id"] for path in ("d/secret", "d/sub/secret")]
    delete(rest, "d")
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    assert told(form, "/erase/", **asked(form, item=secrets)[1]) == "Deleted 2 items for good."
    assert "1 folder, 2 files" in text_of(form.get("/trash/"))
    assert "“d”, with 2 files," in told(form, "/undelete/", item=items(rest)["/d"])
    for page in "/files/d", "/files/d/sub":
        assert list(picks_on(form, page))[-1:] == ["kept"] and "secret" not in form.get(page).text
    assert items(rest) == {}


def test_each_space_has_a_trash_of_its_own(form, rest, tenant):
    space, home = new_space(tenant), "/spaces/design"
    put(rest, "f")
    delete(rest, "f")
    theirs = edits.put(space.server, space.caller, Ref(path=b"f"), [b"design"]).node.id.hex()
    edits.trash(space.server, space.caller, Ref(path=b"f"))
    first = items(rest)["/f"]
    assert "was not restored" in told(form, f"{home}/undelete/", item=first)
    assert "Nothing was deleted" in told(form, f"{home}/erase/", item=first, upto=10**9)
    assert told(form, f"{home}/undelete/", item=theirs) == "Restored “f” to Files."
    assert told(form, f"{home}/erase/", whole=True, upto=10**9) == "Emptied the trash."
    assert (list(picks_on(form, f"{home}/files/")), items(rest)) == (["f"], {"/f": first})


def test_erasing_a_folder_tells_of_files_that_stay_as_versions(form, rest):
    put(rest, "d/in/again", "d/once")
    delete(rest, "d")
    rest.put("d/in/again", b"later")
    said = told(form, "/erase/", **asked(form, item=items(rest)["/d"])[1])
    assert said.startswith("Deleted “d” for good. Kept 1 file. Each is an earlier version")
    assert rest.read("d/in/again", version=1) == b"d/in/again"
