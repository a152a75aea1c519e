"""Whose activity a pushed change joins."""

import pytest

from bvfs.model.activities import begin, spelled
from bvfs.model.errors import BvfsError
from bvfs_server.services.accounts.callers import Role
from tests.server.clients import Device, new_file, new_folder
from tests.server.sharing import new_user, share


def test_an_id_belongs_to_the_device_that_first_sent_it(rest, device, api, tenant):
    rest.put("request", b"bytes")
    (request,) = rest.activities()
    by = begin("anyone", "sed")
    device.apply(new_file(b"first"), by=by)
    with new_user(api, tenant, Role.MEMBER) as colleague:
        for name, other in (b"copy", Device(rest.http)), (b"colleague", Device(colleague.http)):
            for number in b"12":
                other.apply(new_file(b"%s%c" % (name, number)), by=by._replace(program="rm"))
                device.apply(new_file(b"own %s%c" % (name, number)), by=by)
    device.apply(new_file(b"joins"), by=by._replace(id=int(request["id"], 16)))
    joins, own, theirs, copy, same = rest.activities()
    assert same == request and joins["paths"] == ["joins"]
    assert (own["id"], own["program"], own["added"]) == (spelled(by.id), "sed", 5)
    assert (theirs["author"], theirs["added"], copy["added"]) == (colleague.email, 2, 2)


def test_a_guest_can_claim_to_undo_only_their_own_work(rest, device, guest):
    members, own = begin("", "mkdir"), begin("", "touch")
    device.apply(shared := new_folder(b"shared"), by=members)
    share(rest.http, "shared", user=guest.email, permission="edit")
    theirs = Device(guest.http)
    for name, by in enumerate((own, *(begin("", "undo", undoes=a.id) for a in (own, members)))):
        theirs.apply(new_file(b"%d" % name, parent=shared.node), by=by)
    found = rest.activities()
    assert [each["undoes"] for each in found] == [None, spelled(own.id), None, None]
    assert [bool(each["undone_by"]) for each in found] == [False, False, True, False]


@pytest.mark.parametrize(
    "odd", [{"id": -1}, {"undoes": 1 << 63}, {"name": "\0"}, {"program": "x" * 999}]
)
def test_an_activity_that_cannot_be_stored_is_refused(device, odd):
    with pytest.raises(BvfsError, match=r"An activity's|not a fitting int"):
        device.apply(new_file(b"file"), by=begin("", "sed")._replace(**odd))
