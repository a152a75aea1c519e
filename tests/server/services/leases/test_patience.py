"""Changes through the REST API, to a group that a device holds."""

import pytest

from tests.server.leasing import Lessee, lapse
from tests.server.rest import ok
from tests.server.sharing import share


@pytest.fixture
def held(three, rest):
    rest.put("app/db", b"first")
    for path in "app/db", "app/db-wal", "app/.git/refs/heads/main", "app/notes":
        rest.put(path, b"old")
    return [three[0].take(path, group=True) for path in (b"/app/db", b"/app/.git")]


def test_a_change_waits_for_an_idle_holder_to_let_go(three, held, rest, later):
    saving = later(rest.put, "app/db", b"new")
    assert three[0].keep(*held, wait=20).wanted == (held[0],)
    assert rest.read("app/db") == b"old"
    three[0].release(held[0])
    saving.result()
    assert rest.read("app/db") == b"new"


def test_no_change_gets_under_a_busy_holder(three, held, rest, http, guest):
    rest.put("app/notes", b"beside the group")
    three[0].keep(*held, busy=tuple(held))
    share(http, "app", user=guest.email, permission="edit")
    head = three[0].pull(0).head
    for answer in (
        *(
            http.put(f"/v1/content/app/{path}", content=b"new")
            for path in ("db", "db-journal", ".git/refs/heads/main", ".git/new/file")
        ),
        rest.ask("DELETE", "", "app"),
        rest.ask("POST", "move", "app/db-wal", json={"path": "away"}),
        rest.ask("POST", "move", "app/.git", json={"path": "away"}),
        rest.ask("POST", "copy", "app/notes", json={"path": "app/db", "overwrite": True}),
        rest.ask("POST", "restore", "app/db", version=1),
        rest.undo(rest.activities("app/db-wal")[0]["id"]),
    ):
        assert answer.status_code == 409, answer.text
        assert "is in use on ann (owner@example.org)" in answer.text
    theirs = guest.http.put("/v1/content/app/db", content=b"new")
    assert theirs.json()["cause"] == "/app/db is in use on another device"
    assert three[0].pull(0).head == head

    ok(rest.ask("POST", "move", "app", json={"path": "moved"}))
    assert http.put("/v1/content/moved/db", content=b"new").status_code == 409


def test_a_change_takes_a_lapsed_lease_away(three, held, rest, tenant):
    lapse(tenant, held[0])
    rest.put("app/db-wal", b"new")
    assert three[0].keep(*held).lost == (held[0],)


def test_neither_a_plain_lock_nor_a_guest_who_only_views_stops_a_change(three, rest, http, guest):
    rest.put("app/db", b"old")
    share(http, "app", user=guest.email, permission="view")
    three[0].take(b"/app/db", shared=True)
    Lessee(guest.http).take(b"/app/db", shared=True, group=True)
    rest.put("app/db", b"new")
    assert rest.read("app/db") == b"new"
