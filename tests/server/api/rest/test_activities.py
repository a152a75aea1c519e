"""The timeline in REST, and the activity that each request is."""

import errno
import time
from collections import Counter

import pytest

from bvfs.model import operations as ops
from bvfs.model.activities import begin, spelled
from bvfs.model.units import SECOND
from bvfs_server.db.connections import DbSession
from bvfs_server.services.accounts.callers import client_of
from bvfs_server.services.files import undoing
from bvfs_server.services.upkeep import lifecycle
from bvfs_server.services.upkeep.keeper import keeping
from tests.server.clients import new_file
from tests.server.pages import signed_in
from tests.server.rest import ok
from tests.server.rpc import rpc_client
from tests.server.sharing import share

LINES = b"one\ntwo\nthree\nfour\nfive\n"


def latest(rest):
    return ok(rest.http.get("/v1/activities", params={"limit": 1}))["items"][0]


def changes(rest, activity, **query):
    page = ok(rest.http.get(f"/v1/activities/{activity}/changes", params=query))
    more = changes(rest, activity, **query | {"cursor": page["next"]}) if page["next"] else []
    return [tuple(each.values()) for each in page["items"]] + more


@pytest.mark.parametrize(
    ("header", "client"),
    [
        ("curl/8.5.0", "curl"),
        ("backup-tool token=hunter2", "backup-tool"),
        ("Mozilla/5.0 (X11; Linux x86_64) Firefox/130.0", "browser"),
        *((odd, "api") for odd in ("", "key=hunter2", "a" * 33, "\x1b[2J", "https://a:b@c")),
    ],
)
def test_a_client_is_named_by_its_product_alone(header, client):
    assert client_of(header, "api") == client


def test_each_request_is_one_activity_that_names_its_client(rest, api, tenant):
    rest.put("a/b/file", b"one", **{"User-Agent": "curl/8.5.0 (secret)"})
    rest.put("a/b/file", b"two", **{"User-Agent": "curl/8.5.0"})
    tus = {"Tus-Resumable": "1.0.0", "User-Agent": "tus-js/4"}
    begun = {"Upload-Length": "1", "Upload-Metadata": "path bmV3"}
    url = rest.http.post("/v1/tus", headers=tus | begun).headers["Location"]
    sent = {"Upload-Offset": "0", "Content-Type": "application/offset+octet-stream"}
    ok(rest.http.patch(url, content=b"x", headers=tus | sent))
    with rpc_client(api.grpc, tenant.token) as rpc:
        rpc.call("TrashNode", ref={"path": "a"})
    with signed_in(api.url, tenant.token) as form:  # It saves each file in a transaction.
        form.load("/files/")
        form.submit("/upload/", [("files", (name, b"x")) for name in ("x", "y", "z")])
    found = [(e["program"], e["added"], e["modified"], e["deleted"]) for e in rest.activities()]
    assert found == [
        ("web", 3, 0, 0),
        ("grpc-python", 0, 0, 1),
        ("tus-js", 1, 0, 0),
        ("curl", 0, 1, 0),
        ("curl", 1, 0, 0),
    ]
    assert [each["paths"] for each in rest.activities("a")] == [["b/file"]] * 3


def test_pages_and_filters_give_each_activity_once(rest, device, tenant):
    one, two, three = (begin("", program) for program in ("make", "sed", "make"))
    for number, by in enumerate((one, two, one, three, two, three)):
        last = device.apply(new_file(b"%d" % number), by=by)
    rest.put("node_modules/file", b"scratch")

    def ids(**query):
        return [each["id"] for each in rest.activities(**query)]

    one, two, three = (spelled(by.id) for by in (one, two, three))
    assert ids() == ids(limit=1) == ids(limit=2) == [three, two, one]
    assert ids(until=f"@{last - 2}", limit=1) == [three, one, two]
    assert ids(since=f"@{last - 2}", limit=1) == ids(since="1h")[:2] == [three, two]
    assert ids(program="make", limit=1) == [three, one]
    assert ids(author="nobody") == [] and len(ids(author=latest(rest)["author"], all=True)) == 4
    assert changes(rest, one[:8], limit=1) == [("/0", "added", None), ("/2", "added", None)]
    for query in {"cursor": "00"}, {"cursor": "f" * 32}, {"since": "soon"}, {"until": "\0"}:
        assert rest.http.get("/v1/activities", params=query).status_code in (400, 404)


def test_an_undo_keeps_later_work_and_can_be_undone(rest):
    rest.put("docs/notes", LINES)
    rest.put("docs/notes", LINES.replace(b"one", b"ONE"))
    mistake = latest(rest)["id"]
    rest.put("docs/notes", LINES.replace(b"one", b"ONE").replace(b"five", b"FIVE"))
    ok(rest.ask("POST", "move", "docs", json={"path": "papers"}))
    assert changes(rest, latest(rest)["id"]) == [("/papers/notes", "renamed", "/docs/notes")]

    before = rest.activities()
    planned = ok(rest.undo(mistake[:8], dry_run=True))
    assert planned["changes"] == [{"path": "/papers/notes", "change": "modified"}]
    assert planned["undo"] is None and rest.activities() == before
    done = ok(rest.undo(mistake))
    assert rest.read("papers/notes") == LINES.replace(b"five", b"FIVE")
    found = {each["id"]: each for each in rest.activities()}
    assert (found[done["undo"]]["undoes"], found[mistake]["undone_by"]) == (mistake, done["undo"])
    nothing = {"changes": [], "conflicts": [], "left": [], "undo": None, "incomplete": False}
    assert ok(rest.undo(mistake)) == nothing
    ok(rest.undo(done["undo"]))
    assert rest.read("papers/notes") == b"ONE\ntwo\nthree\nfour\nFIVE\n"


def test_an_undo_brings_back_some_paths_or_all(rest):
    for name in "ab":
        rest.put(f"docs/{name}", name.encode())
    ok(rest.ask("DELETE", "", "docs"))
    removal = latest(rest)["id"]
    ok(rest.undo(removal, only=["/docs/a"]))
    assert rest.names("docs") == ["a"] and latest(rest)["name"] == "in part"
    ok(rest.undo(removal))
    assert [rest.read(f"docs/{name}") for name in rest.names("docs")] == [b"a", b"b"]


def test_an_undo_that_cannot_be_done_says_why_and_changes_nothing(rest):
    for text in b"first\n", b"second\n", b"third\n":
        rest.put("notes", text)
    third, second, _ = (each["id"] for each in rest.activities())
    refused = rest.undo(second)
    assert (refused.status_code, refused.json()["errno"]) == (409, errno.EBUSY)
    assert [each["path"] for each in refused.json()["conflicts"]] == ["/notes"]
    assert [rest.undo(text).status_code for text in ("0" * 16, "xyz")] == [404, 400]
    assert rest.undo(third, only=[]).status_code == 422
    assert latest(rest)["id"] == third
    marked = ok(rest.undo(second, markers=True))
    assert marked["conflicts"] and b"<<<<<<<" in rest.read("notes")
    ok(rest.ask("DELETE", "versions/3", "notes"))
    pruned = rest.undo(marked["undo"])
    assert pruned.status_code == 410 and "pruned" in pruned.json()["cause"]


def test_a_guest_is_not_told_whether_an_activity_exists(rest, guest):
    rest.put("shared/notes", b"notes")
    share(rest.http, "shared", user=guest.email, permission="manage")
    answers = [
        (answer.status_code, answer.text)
        for activity in (latest(rest)["id"], "0" * 16)
        for answer in (
            guest.rest.undo(activity, only=["shared"], dry_run=True),
            guest.http.get(f"/v1/activities/{activity}/changes", params={"path": "shared"}),
        )
    ]
    assert len(set(answers)) == 1 and answers[0][0] == 403


def test_erasing_is_one_activity_and_leaves_no_secret_in_any(rest, tenant):
    for name in "secret-a", "secret-b":
        for text in b"secret", b"plain":
            rest.put(name, text, **{"User-Agent": "curl/8 secret"})
    ok(rest.ask("DELETE", "", "secret-b"))
    ages = dict.fromkeys((lifecycle.Rule.VERSIONS, lifecycle.Rule.TRASH), SECOND)
    lifecycle.set_ages(tenant.server.pool, tenant.id, ages)
    time.sleep(1.1)
    with tenant.session() as session:
        [(head,)] = session.query("SELECT max(seq) FROM change")
    with keeping(tenant.server, tenant.id) as keeper:
        lifecycle.expire_past(keeper, time.time_ns())
    with tenant.session() as session:
        assert session.query("SELECT count(*) FROM change WHERE seq > ?", head)[0][0] > 1
        assert session.query("SELECT program FROM activity WHERE seq > ?", head) == [
            ("bvfs-server",)
        ]
        assert "secret" not in repr(session.query("SELECT * FROM activity"))
    assert len(rest.activities("secret-a")) >= 1 and rest.trashed() == []


def test_an_undo_of_many_files_makes_few_round_trips(rest, device, tenant, monkeypatch):
    device.upload(b"old", b"new")
    made = [new_file(b"%d" % number, b"old") for number in range(300)]
    device.apply(*made)
    creation, new = latest(rest)["id"], new_file(b"", b"new").content
    device.apply(*(ops.Save(time.time_ns(), each.node, 1, new, 5) for each in made))
    edit, trips = latest(rest)["id"], Counter()
    for name in "execute", "executemany":
        real = getattr(DbSession, name)
        monkeypatch.setattr(DbSession, name, lambda *a, f=real: (trips.update(a[1:2]), f(*a))[1])

    def undone(activity):
        trips.clear()
        done = undoing.undo(tenant.server, tenant.caller, activity)
        assert len(done.changes) == len(made) and trips.total() < 60
        return spelled(done.undo)

    undone(edit)
    undone(undone(creation))
    assert rest.read("299") == b"old"
