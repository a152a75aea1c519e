"""Settling, on the page, conflicts that replicas have made."""

import re
from urllib.parse import quote

import pytest

from bvfs.namespace.conflicts import copies
from bvfs_server.services.accounts import tenants
from bvfs_server.services.files import history
from bvfs_server.services.sharing.access import Ref
from tests.cli.team.test_resolve import BASE, FIRST, LAST, clash
from tests.groups import databases, insert
from tests.replicas import converge
from tests.server.pages import text_of


def offered(form, copy):
    """The choices on its page, and the mark of what the page showed."""
    page = form.get(f"/conflict{quote(copy)}").text
    seen = re.search(r'name="seen" value="(\w+)"', page)
    return re.findall(r'name="keep" value="(\w+)"', page), seen and seen[1]


def settle(form, copy, keep, seen=None):
    return form.submit(f"/conflict{quote(copy)}", keep=keep, seen=seen or offered(form, copy)[1])


async def test_each_choice_reaches_both_devices(pair, form):
    for keep in "file", "copy", "both", "merge":
        copy = await clash(pair, b"/%s.txt" % keep.encode(), BASE, FIRST, LAST, "sed")
        assert settle(form, copy, keep).status_code == 303
    assert await converge(*pair) == {
        b"file.txt": FIRST,
        b"copy.txt": LAST,
        b"both.txt": FIRST,
        b"both (2).txt": LAST,
        b"merge.txt": b"ONE\ntwo\nthree\nfour\nFIVE\n",
    }


@pytest.mark.parametrize("second", [BASE.replace(b"one", b"1"), b"\0binary"])
async def test_what_cannot_be_merged_is_not(pair, form, second):
    copy = await clash(pair, b"/f", BASE, FIRST, second)
    assert offered(form, copy)[0] == ["file", "copy", "both"]
    assert settle(form, copy, "merge").status_code == 400
    assert await converge(*pair) == {b"f": FIRST, copy[1:]: second}


async def test_a_side_that_changed_since_the_page_was_drawn_is_not_lost(pair, form, rest):
    copy = await clash(pair, b"/f", BASE, FIRST, LAST)
    _, seen = offered(form, copy)
    rest.put("f", b"newer work")
    assert "has changed since you looked" in settle(form, copy, "copy", seen).text
    assert rest.read("f") == b"newer work"
    rest.ask("DELETE", "", "f")
    assert offered(form, copy)[0] == ["copy"]
    settle(form, copy, "copy")
    assert await converge(*pair) == {b"f": LAST}


async def test_a_database_that_is_kept_beside_the_other_takes_its_log_along(pair, form):
    one, two = pair
    await insert(one, "start", "checkpointed", "app.db")
    await converge(one, two)
    for device, row in (one, "one"), (two, "two"):
        await insert(device, row, "in the wal", "app.db")
    [copy] = (name for name in await converge(one, two) if copies.is_copy_of(name, b"app.db"))
    settle(form, b"/" + copy, "both")
    assert b"app (2).db-wal" in await converge(one, two)
    assert await databases(one) == {"app.db": {"start", "one"}, "app (2).db": {"start", "two"}}


async def test_over_the_quota_a_merge_changes_nothing_and_a_side_can_be_kept(pair, form, tenant):
    copy = await clash(pair, b"/f", BASE, FIRST, LAST, "sed")
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    assert "quota" in text_of(settle(form, copy, "merge"))
    assert await converge(*pair) == {b"f": FIRST, copy[1:]: LAST}
    assert settle(form, copy, "copy").status_code == 303
    assert await converge(*pair) == {b"f": LAST}


async def test_a_conflict_is_settled_after_its_past_was_pruned(pair, form, tenant):
    copy = await clash(pair, b"/f", BASE, FIRST, LAST, "sed")
    history.delete_version(tenant.server, tenant.caller, Ref(path=b"f"), 1)
    assert offered(form, copy)[0] == ["file", "copy", "both"]
    settle(form, copy, "both")
    assert await converge(*pair) == {b"f": FIRST, b"f (2)": LAST}
