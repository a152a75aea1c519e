"""Pushes under a lease that has passed, and into a group that another device holds."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Rename, Save, Unlink
from bvfs.namespace.conflicts.intents import Intent, fingerprint
from tests.server.clients import content_of, names, new_file, new_folder, read
from tests.server.leasing import Lessee, lapse
from tests.server.sharing import share


@pytest.fixture
def both(http):
    (ann := Lessee(http, "ann")).upload(b"old", b"new")
    return ann, Lessee(http, "bob")


def save(made):
    op = Save(time.time_ns(), made.node, 1, content_of(b"new"), None)
    return Intent(op, fingerprint(made.content), (made.parent, made.name))


@pytest.mark.parametrize(
    ("fate", "loses"),
    [
        *(("held", False), ("lapsed", False), ("passed", True), ("passed and given back", True)),
        *(("released", True), ("another device's", True), ("shared", True)),
    ],
)
def test_a_save_loses_unless_its_lease_is_still_the_devices(both, tenant, fate, loses):
    ann, bob = both
    ann.apply(under := new_file(b"under", b"old"), beside := new_file(b"beside", b"old"))
    token = (bob if fate == "another device's" else ann).take(b"/lock", shared=fate == "shared")
    if fate == "released":
        ann.release(token)
    elif fate.startswith(("lapsed", "passed")):
        lapse(tenant, token)
    if fate.startswith("passed"):
        theirs = bob.take(b"/lock")
        bob.release(*([theirs] if "back" in fate else []))
    ann.apply(save(under), save(beside), leases=((token, (0,)),))
    copies = [read(tenant, name) for name in names(tenant) if b"(conflict ann" in name]
    assert (read(tenant, b"under"), copies) == ((b"old", [b"new"]) if loses else (b"new", []))
    assert read(tenant, b"beside") == b"new"


def is_fenced(device, *operations):
    """Whether the push ends before the last of them, which is said to change a group."""
    groups = (((ROOT, b"group"), (len(operations) - 1,)),)
    reply = device.push(*operations, groups=groups, cursor=device.pull(0).head)
    assert len(reply.outcomes) == len(operations) - reply.is_fenced
    return reply.is_fenced


def test_nothing_gets_into_a_group_under_its_holder(both, tenant):
    ann, bob = both
    app = new_folder(b"app")
    db, notes = (new_file(name, b"old", app.node) for name in (b"db", b"notes"))
    ann.apply(app, db, notes, git := new_folder(b".git", app.node))
    held = [ann.take(path, group=True) for path in (b"/app/db", b"/app/.git", b"/new/db")]
    assert is_fenced(bob, save(db))
    assert is_fenced(bob, save(db)._replace(place=(ROOT, b"its name before a rename")))
    assert is_fenced(bob, new_file(b"db-wal", b"new", app.node))
    assert is_fenced(bob, Unlink(1, db.node, app.node, b"db"))
    assert is_fenced(bob, Rename(1, notes.node, app.node, b"notes", app.node, b"db", db.node))
    assert is_fenced(bob, Rename(1, git.node, app.node, b".git", ROOT, b"away"))
    refs, new = new_folder(b"refs", git.node), new_folder(b"new")
    assert is_fenced(bob, refs, new_file(b"x", b"new", refs.node))
    assert is_fenced(bob, new, new_file(b"db", b"new", new.node))
    assert not is_fenced(bob, save(notes))
    assert not is_fenced(ann, new_file(b"db-journal", b"new", app.node))

    lapse(tenant, held[0])
    assert not is_fenced(bob, save(db))
    assert ann.keep(*held).lost == (held[0],)


def test_a_push_is_within_a_grants_seq_or_is_fenced(both, tenant):
    ann, bob = both
    with ThreadPoolExecutor() as threads:
        for turn in range(12):
            ann.apply(made := new_file(b"%d" % turn, b"old"))
            lapse(tenant, token := ann.take(b"/lock"))
            pushed = threads.submit(ann.apply, save(made), leases=((token, (0,)),))
            time.sleep(turn / 2000)
            taken = bob.ask(theirs := new_id(), b"/lock")
            seq = pushed.result()
            assert taken.is_granted
            assert (read(tenant, made.name) == b"new") == (seq <= taken.seq)
            bob.release(theirs)


def test_a_guest_is_fenced_in_a_share_and_finds_no_lease_outside(both, http, guest):
    ann, _ = both
    ann.apply(shared := new_folder(b"shared"))
    share(http, "shared", user=guest.email, permission="edit")
    ann.take(b"/shared/db", group=True), ann.take(b"/secret.db", group=True)
    visitor = Lessee(guest.http)
    assert is_fenced(visitor, new_file(b"db-wal", parent=shared.node))
    for name in b"secret.db", b"absent.db":
        with pytest.raises(BvfsError, match="No share lets"):
            visitor.apply(new_file(name), groups=(((ROOT, name), (0,)),))
