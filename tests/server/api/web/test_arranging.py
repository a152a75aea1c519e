"""Renaming, moving, copying and deleting, of one item and of several."""

import re
from base64 import urlsafe_b64decode
from zipfile import ZipFile

import pytest
from playwright.sync_api import expect

from bvfs.catalog.rows import Rows
from bvfs.model.ids import ROOT
from bvfs.model.operations import Link
from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.files import selections
from bvfs_server.services.files.selections import MOST_SELECTED
from tests.server.clients import names, new_file, new_folder
from tests.server.pages import picks_on, signed_in
from tests.server.rest import ok
from tests.server.sharing import new_user, share


def put(rest, *paths):
    for path in paths:
        rest.put(path, path.encode())


def pick_of_all(form, address):
    return re.search(r'value="([^"]*)" data-total', form.get(address).text)[1]


def test_rename_move_and_copy_never_overwrite(me, rest):
    put(rest, "Draft.txt", "Plan.txt", "Work/Plan (2).txt")
    me.reload()
    me.choose("Rename", me.row("Draft.txt"))
    me.fill("New name", "Plan.txt")
    me.click("Rename")
    me.is_refused("“Plan.txt” is taken")
    me.look("rename")
    me.click("Keep both")
    me.is_told("Renamed “Draft.txt” to “Plan (2).txt”.")

    me.choose("Copy", me.row("Plan (2).txt"))
    me.click("Work")
    me.look("destination")
    me.click("Copy and keep both")
    me.is_told("“Plan (2).txt” is named “Plan (3).txt” there")

    me.click("Plan.txt")
    me.choose("Move", me.get_by_role("main"))
    me.click("Work")
    me.new_folder("2027")
    me.click("Move here")
    me.is_told("Moved “Plan.txt” to “2027”.")
    for path in "Work/Plan (2).txt", "Work/2027/Plan.txt":
        assert rest.read(path) == path.replace("Work/2027/", "").encode()
    assert rest.read("Work/Plan (3).txt") == rest.read("Plan (2).txt") == b"Draft.txt"


def test_several_are_zipped_moved_and_deleted_with_one_undo(me, rest):
    put(rest, "a.txt", "b.txt", "c.txt", "Old/inside")
    me.reload()
    bar = me.get_by_role("form", name="Selection")
    expect(bar).to_be_hidden()
    me.use(me.get_by_label("Select Old"))
    me.use(me.get_by_label("Select b.txt"))
    expect(bar).to_contain_text("2 selected")
    me.look("selection")
    with ZipFile(me.download(me.control("Download", bar))[1]) as archive:
        assert sorted(archive.namelist()) == ["Old/", "Old/inside", "b.txt"]
    me.use(me.get_by_label("Select Old"))
    me.use(me.get_by_label("Select a.txt"))
    me.click("Move", bar)
    me.click("Old")
    me.click("Move here")
    me.is_told("Moved 2 items to “Old”.")
    assert rest.names("Old") == ["a.txt", "b.txt", "inside"]

    me.use(me.get_by_label("Select all"))
    me.click("Delete", bar)
    me.look("delete")
    me.click("Move to the trash")
    me.is_told("Moved 2 items to the trash.")
    assert rest.names() == []
    me.click("Undo")
    expect(me.row("c.txt")).to_be_visible()
    assert rest.names("Old") == ["a.txt", "b.txt", "inside"]


@pytest.mark.parametrize("way", ["mouse"])
def test_shift_selects_a_range_and_all_pages_can_be_selected(me, device, rest):
    device.apply(*(new_file(b"file%d" % number) for number in range(1, 121)))
    me.reload()
    me.get_by_label("Select file9", exact=True).click()
    me.get_by_label("Select file12", exact=True).click(modifiers=["Shift"])
    expect(me.locator("output")).to_have_text("4 selected")
    me.get_by_label("All 120 in this folder").click()
    expect(me.locator("output")).to_have_text("120 selected")
    rest.put("later", b"")
    me.click("Delete", me.locator("#selection"))
    me.click("Move to the trash")
    me.is_told("Moved 120 items")
    assert rest.names() == ["later"]


def test_selecting_all_tells_a_guest_nothing_of_the_work_elsewhere(
    api, tenant, device, rest, guest
):
    top = new_folder(b"top")
    device.apply(top, *(new_file(b"%d" % number, parent=top.node) for number in range(101)))
    share(rest.http, "top", user=guest.email, permission="edit")
    with tenant.session() as session:
        seq = Rows(session).head()
    with signed_in(api.url, guest.token) as form:
        picks = {pick_of_all(form, "/files/top") for _ in range(2)}
        assert len(picks) == 2  # Or an unchanged one would tell that nobody has worked.
        folder, _, sealed = (pick := picks.pop()).partition("-")
        assert seq.to_bytes(8) not in urlsafe_b64decode(sealed)
        for guess in seq, sealed[::-1], "é":
            assert "cannot be read" in form.get(f"/delete/top?item={folder}-{guess}").text
        rest.put("top/later", b"")
        form.submit(f"/delete/top?item={pick}")
    assert rest.names("top") == ["later"]


def test_selecting_all_holds_in_one_space_alone(form, tenant, other_tenant, device):
    """A mount chooses its folders' ids, so a guest could seal any seq in a space of their own."""
    top = new_folder(b"top")
    device.apply(top, *(new_file(b"%d" % number, parent=top.node) for number in range(101)))
    elsewhere = selections.pick_of_all(tenant.server, other_tenant.id, top.node, 10**6)
    assert "cannot be read" in form.get(f"/delete/top?item={elsewhere}").text


@pytest.mark.parametrize("way", ["mouse"])
def test_a_double_click_on_delete_takes_one_file(me, rest):
    def delete_of(name):
        me.use((row := me.row(f"{name} 1 B")).locator("summary"))
        box = me.control("Delete", row).bounding_box()
        return box["x"] + 20, box["y"] + 10

    put(rest, "a", "b", "c")
    me.reload()
    me.mouse.dblclick(*delete_of("a"))
    me.is_told("Moved “a” to the trash.")
    me.mouse.click(*delete_of("b"))
    me.is_told("Moved “b” to the trash.")
    me.mouse.move(*delete_of("c"))  # Here the second click lands on the next page, at its worst.
    me.mouse.down(click_count=2)
    me.mouse.up(click_count=2)
    me.click("Rename", me.row("c 1 B"))
    assert rest.names() == ["c"]


@pytest.mark.parametrize("way", ["phone"])
def test_on_a_phone_delete_is_far_from_download(me, rest):
    put(rest, "only")
    me.reload()
    expect(me.control("Delete", row := me.row("only"))).to_be_hidden()
    me.use(row.locator("summary"))
    me.look("menu")
    download, delete = (me.control(name, row).bounding_box() for name in ("Download", "Delete"))
    assert delete["y"] - download["y"] > 4 * download["height"] >= 4 * 44


@pytest.mark.parametrize("way", ["mouse"])
def test_selecting_and_moving_need_no_script(new_person, tenant, rest):
    put(rest, "file", "folder/other")
    me = new_person(java_script_enabled=False).sign_in(tenant.token)
    me.get_by_label("Select file").check()
    me.click("Move", me.locator("#selection"))
    me.click("folder")
    me.click("Move here")
    me.is_told("Moved")
    assert rest.names("folder") == ["file", "other"]


@pytest.mark.parametrize("action", ["delete", "move", "copy", "rename", "tag", "lock"])
def test_a_stale_page_does_not_hit_the_file_that_took_the_name(form, rest, action):
    put(rest, "a", "b", "to/x")
    picks = picks_on(form, "/files/")
    ok(rest.ask("POST", "move", "b", json={"path": "renamed"}))
    rest.put("b", b"a colleague's")
    before = rest.activities()
    several = [picks["a"]] * (action not in ("rename", "lock")) + [picks["b"]]
    query = {"item": several, "into": picks["to"][:32]}
    answer = form.submit(
        form.base_url.copy_with(path=f"/{action}/", params=query), name="new", add="draft"
    )
    assert answer.is_error and "“b” has been moved, replaced or deleted" in answer.text
    assert (rest.activities(), ok(rest.http.get("/v1/locks"))) == (before, [])


def test_a_page_follows_its_folder_when_that_is_renamed(form, rest):
    put(rest, "old/a", "old/b")
    folder, picks = picks_on(form, "/files/")["old"][:32], picks_on(form, "/files/old")
    ok(rest.ask("POST", "move", "old", json={"path": "new"}))
    assert form.submit("/new-folder/old", name="c").status_code == 404
    form.submit(f"/new-folder/old?into={folder}", name="c")
    answer = form.submit(f"/delete/old?item={picks['a']}&sort=-size")
    assert answer.headers["location"].startswith("/files/new?sort=-size&")
    assert (rest.names(), rest.names("new")) == (["new"], ["b", "c"])


def test_one_refusal_leaves_all_as_it_was(api, tenant, form, rest):
    put(rest, "a", "b", "c/d", "to/a", "to/b")
    picks = picks_on(form, "/files/")
    with new_user(api, tenant, Role.MEMBER) as colleague:
        ok(colleague.rest.ask("PUT", "lock", "c/d"))
    before = rest.activities()
    for action, chosen, into, told in [
        ("delete", "ac", "to", f"is locked by {colleague.email}"),
        ("move", "ab", "to", "The names “a” and 1 more are taken"),
        ("copy", "ac", "c", "“c” cannot go inside itself"),
        ("move", "a", "b", "“b” is not a folder"),
        ("delete", "", "to", "Nothing is selected"),
    ]:
        items = "".join(f"&item={picks[name]}" for name in chosen)
        assert told in form.submit(f"/{action}/c?into={picks[into][:32]}&item={items}").text
    assert rest.activities() == before


def test_keeping_both_gives_each_a_name_of_its_own(form, rest):
    long = "é" * 125 + "x.txt"
    put(rest, "a.txt", "a (2).txt", "v1.2/x", long, "to/a.txt", "to/v1.2/y", f"to/{long}")
    into = (picks := picks_on(form, "/files/")).pop("to")[:32]
    form.submit(f"/move/?into={into}&item={'&item='.join(picks.values())}", keep_both="1")
    assert rest.names("to") == [
        *("a (2).txt", "a (3).txt", "a.txt", "v1.2", "v1.2 (2)", "é" * 123 + " (2).txt", long)
    ]
    assert rest.read("to/a (3).txt") == b"a.txt"


def test_copies_of_several_have_their_tags_and_take_no_room(form, rest, tenant):
    put(rest, "a", "b/c")
    for path in "a", "b/c":
        ok(rest.ask("PATCH", "labels", path, json={"add_tags": ["q3"]}))
    items = "&item=".join(picks_on(form, "/files/").values())
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    form.submit(f"/copy/?into={ROOT.hex()}&item={items}", keep_both="1")
    assert (rest.names(), rest.read("b (2)/c")) == (["a", "a (2)", "b", "b (2)"], b"b/c")
    assert "4 files" in form.get("/tags/?tag=q3").text


def test_names_that_are_not_text_and_hard_links_are_picked_one_by_one(form, device, tenant):
    file = new_file(b"\xff\n")
    device.apply(file, Link(1, file.node, ROOT, b"twin"), new_folder(b"to"))
    picks, odd = picks_on(form, "/files/"), r"\xff\n"
    told = form.submit(f"/rename/?item={picks[odd]}", name="\ufffd")
    assert "keeps its name" in form.get(told.headers["location"]).text
    form.submit(f"/delete/?item={picks['twin']}")
    assert names(tenant) == [b"to", b"\xff\n"]
    form.submit(f"/rename/?item={picks[odd]}", name=" plain ")
    assert names(tenant) == [b"plain", b"to"]


def test_a_guest_chooses_only_among_their_shares(api, form, http, rest, guest):
    put(rest, "secret/seen/file", "secret/mine/x", "secret/private/file")
    share(http, "secret/seen", user=guest.email)
    share(http, "secret/mine", user=guest.email, permission="edit")
    outside = picks_on(form, "/files/secret/private")["file"]
    hidden, mine = (picks_on(form, "/files/secret")[name][:32] for name in ("private", "mine"))
    ok(rest.ask("DELETE", "", "secret/private/file"))
    with signed_in(api.url, guest.token) as theirs:
        listing = theirs.get("/files/secret/seen").text
        assert ("/copy/" in listing, "/move/" in listing, "/delete/" in listing) == (True, 0, 0)
        pick = picks_on(theirs, "/files/secret/seen")["file"]
        for into in ROOT.hex(), hidden:
            page = theirs.get(f"/copy/?item={pick}&into={into}").text
            assert f"into={mine}" in page and "private" not in page
        assert theirs.submit(f"/copy/?item={pick}&into={hidden}").status_code == 403
        for unknown in outside, "0" * 40, f"{hidden}-9":
            assert theirs.get(f"/copy/?item={unknown}").status_code == 403
        theirs.submit(f"/copy/?item={pick}&into={mine}")
    assert rest.names("secret/mine") == ["file", "x"]


@pytest.mark.parametrize("verb", ["move", "copy"])
@pytest.mark.parametrize("there", [["app"], ["app-wal"], ["app", "app (2)-journal"]])
def test_a_log_never_comes_to_lie_beside_another_database(form, rest, verb, there):
    rest.put("app", bytes(512))
    put(rest, "app-wal", *(f"to/{name}" for name in there))
    into = (picks := picks_on(form, "/files/")).pop("to")[:32]
    form.submit(f"/{verb}/?into={into}&item={picks['app-wal']}&item={picks['app']}", keep_both="1")
    name = f"app ({len(there) + 1})"
    assert set(rest.names("to")) == {*there, name, f"{name}-wal"}


def test_selecting_all_leaves_none_out_when_the_folder_has_grown(form, rest, device):
    device.apply(*(new_file(b"old %d" % n) for n in range(MOST_SELECTED)))
    every = pick_of_all(form, "/files/")
    put(rest, "new 1", "new 2")
    form.submit(f"/delete/?item={every}")
    assert rest.names() == ["new 1", "new 2"]
