"""A pull's pages are bounded by bytes, and a rebase takes no more of them than it must."""

# ruff: noqa: F811

import pytest

from bvfs.catalog import spill
from bvfs.model import operations as ops
from bvfs.model.packing import to_bytes
from bvfs.protocol import wire
from bvfs.replica.pull.puller import Puller
from tests.mounts import noise
from tests.server.clients import Device, new_file, new_folder
from tests.server.services.guests.test_guest_views import replica  # noqa: F401
from tests.server.sharing import share

VALUE = noise(1, 60_000)
COUNT = wire.PULL_BYTES // len(VALUE) + 10


@pytest.fixture
def heavy(device, rest, guest):
    """Files whose attributes take more than a page."""
    device.apply(folder := new_folder(b"shared"))
    files = [new_file(b"%d" % number, None, folder.node) for number in range(COUNT)]
    device.apply(*(file._replace(xattrs=((b"user.a", VALUE),)) for file in files))
    share(rest.http, "shared", user=guest.email)
    return files


def values(*pages):
    batches = (batch for page in pages for batch in page.batches)
    return [row for table, _, rows in batches if table == "xattr" for row in rows]


def test_a_members_pages_are_bounded(heavy, device):
    pages = [device.pull(0)]
    while pages[-1].seq < pages[-1].head:
        pages.append(device.pull(pages[-1].seq))
    assert len(values(*pages)) == COUNT
    device.apply(*(ops.SetXattr(1, file.node, b"user.a", None) for file in heavy))
    pages.append(device.pull(pages[-1].seq))  # Short operations, which close long rows.
    assert pages[-1].seq < pages[-1].head
    assert max(len(to_bytes(page)) for page in pages) < wire.PULL_BYTES + 10_000


async def test_a_guests_pages_tell_one_moment(heavy, device, guest, replica):
    theirs = Device(guest.http)
    first = theirs.pull(0)
    assert first.seq == 0 and len(to_bytes(first)) < wire.PULL_BYTES + 10_000
    async with replica() as mounted:
        assert all(mounted.rows.xattrs(mounted.rows.node(file.node)) for file in heavy)
    device.apply(*(ops.SetXattr(1, file.node, b"user.a", b"new") for file in heavy))
    assert theirs.pull(0).head > first.head
    asked = wire.Pull(theirs.id, theirs.welcome.epoch, 0, 0, 0, resume=first.resume)
    last = theirs.call(wire.PULL, *asked)
    assert last.seq == last.head == first.head and not last.resume
    assert [row[-1] for row in values(first, last)] == [VALUE] * COUNT


async def test_a_rebase_takes_one_page_and_keeps_little_in_memory(pair, device, monkeypatch):
    one, _ = pair
    monkeypatch.setattr(spill, "IN_MEMORY", 5)
    for number in range(30):
        await one.write(b"/%d" % number, b"offline")
    inodes = [one.node(b"/%d" % number).inode for number in range(30)]
    await one.sync()
    assert [one.node(b"/%d" % number).inode for number in range(30)] == inodes
    steps, rebase = [], Puller._rebase
    monkeypatch.setattr(Puller, "_rebase", lambda *a: steps.append(a[1].seq) or rebase(*a))
    node = one.node(b"/0").id
    device.apply(*(ops.SetXattr(1, node, b"user.a", b"%d" % n + VALUE) for n in range(COUNT)))
    await one.sync()
    assert len(steps) > 2 and steps[-1] == one.rows.head()
