"""A guest's view stops at the ends of the device's own activities, and tells no more for that."""

import pytest

from bvfs.model import operations as ops
from bvfs.model.activities import begin
from bvfs.namespace.conflicts.intents import Intent, fingerprint
from bvfs_server.services.accounts import tokens
from bvfs_server.services.guests import guest_steps, guest_views
from tests.server.clients import Device, new_file, new_folder
from tests.server.rest import ok
from tests.server.sharing import share


@pytest.fixture
def shared(device, guest):
    device.apply(folder := new_folder(b"shared"), by=begin("", "secret"))
    share(device.http, "shared", user=guest.email, permission="edit")
    return folder.node


@pytest.fixture
def theirs(shared, guest):
    (theirs := Device(guest.http)).pull(0)
    return theirs


def stretches(pulled):
    """Each as its id, program and name."""
    rows = next(batch.rows for batch in pulled.batches if batch.table == "activity")
    return [row[1:4] for row in sorted(rows)]


def test_only_work_in_the_shares_parts_a_guests_activity(shared, theirs, device):
    by, others = begin("", "make"), begin("", "secret")
    theirs.apply(made := new_folder(b"made", shared), by=by)
    device.apply(new_folder(b"secret"), by=others)
    theirs.apply(new_folder(b"second", shared), by=by)
    device.apply(new_folder(b"inside", made.node), by=others)
    theirs.apply(new_folder(b"third", shared), by=by)
    pulled = theirs.pull(1)
    assert [program for _, program, _ in stretches(pulled)] == ["make", "", "make"]
    assert "secret" not in repr(pulled) and str(others.id) not in repr(pulled)


def test_a_later_share_shows_nothing_of_its_past(shared, theirs, rest, guest):
    rest.put("later/secret", b"bytes")
    theirs.apply(new_folder(b"made", shared), by=(by := begin("", "mkdir")))
    ok(rest.ask("DELETE", "", "later/secret"))
    share(rest.http, "later", user=guest.email)
    theirs.apply(new_folder(b"more", shared), by=by)
    pulled = theirs.pull(1)
    assert "secret" not in repr(pulled) and "later" in repr(pulled)
    assert [program for _, program, _ in stretches(pulled)] == ["mkdir", "", "mkdir"]


def test_a_file_that_had_a_shared_files_name_stays_hidden(shared, rest, device, guest):
    device.upload(b"bytes")
    hidden, single = new_file(b"name", b"bytes"), new_file(b"single", b"bytes")
    device.apply(hidden, single)
    share(rest.http, "single", user=guest.email)
    (theirs := Device(guest.http)).pull(0)
    theirs.apply(new_folder(b"made", shared), by=begin("", "mkdir"))
    gone = Intent(ops.Unlink(1, hidden.node, hidden.parent, b"name"), fingerprint(hidden.content))
    device.apply(gone)
    ok(rest.ask("POST", "move", "single", json={"path": "name"}))
    assert repr(hidden.node)[2:-1] not in repr(theirs.pull(1))


def test_too_many_steps_become_one_and_split_no_activity(
    shared, theirs, tenant, guest, monkeypatch
):
    monkeypatch.setattr(guest_steps, "_ROWS_TO_READ", 1)
    one, two, last = (begin("", program) for program in ("one", "two", "last"))
    for number, by in enumerate((*[one, two] * 4, last)):
        theirs.apply(new_folder(b"%d" % number, shared), by=by)
    guest_views.refresh(
        tenant.server, tokens.authenticate(tenant.server.pool, guest.token), theirs.id
    )
    joined, kept = stretches(theirs.pull(1))
    assert joined[1:] == ("", guest_steps.SEVERAL) and kept == (last.id, "last", None)
