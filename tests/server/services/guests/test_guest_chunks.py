"""A guest gets a file's present bytes, and nothing of what else its stored chunks hold."""

# ruff: noqa: F811

import errno
import random

import pytest

from bvfs.content import manifest
from bvfs.content.manifest import Run
from bvfs.content.pack import pack_key, stored_packs
from bvfs.model import operations as ops
from bvfs.model.errors import BvfsError
from bvfs.model.records import Content
from bvfs.namespace.conflicts.intents import Intent, fingerprint
from bvfs.protocol import wire
from bvfs_server.services.backup import backups
from bvfs_server.services.guests import guest_rows
from tests.mounts import noise
from tests.replicas import converge, devices
from tests.server.clients import Device, digest, new_file
from tests.server.rest import ok
from tests.server.services.guests.test_guest_views import mortal, move, replica  # noqa: F401
from tests.server.sharing import share

STORED = b"to be seen, pin 4711, and seen too"
PARTS = Run(digest(STORED), 0, 16), Run(None, 0, 4), Run(digest(STORED), 20, 14)
PRESENT = STORED[:16] + bytes(4) + STORED[20:]
PATH = b"/shared/file"


def content(*runs):
    size = sum(run.length for run in runs)
    return Content(manifest.build(list(runs), digest)[0], size, size, None)


@pytest.fixture
def file(rest, guest, device):
    """A shared file, of which four bytes were blanked in place."""
    rest.put("shared/other", b"other")
    folder = bytes.fromhex(ok(rest.ask("GET", "", "shared"))["id"].replace("-", ""))
    device.upload(STORED)
    device.apply(made := new_file(b"file", content(*PARTS), folder))
    share(rest.http, "shared", user=guest.email, permission="edit")
    return made


def fetch(guest, chunk):
    return guest.http.get(f"/v1/storage/chunks/{chunk.hex()}")


def test_neither_hidden_bytes_nor_their_hash_reach_a_guest(file, guest, rest):
    theirs = Device(guest.http)
    pulled = theirs.pull(0)
    assert repr(digest(STORED))[2:-1] not in repr(pulled)
    assert guest.rest.read("shared/file") == PRESENT
    for part in STORED[:16], STORED[20:]:
        assert fetch(guest, digest(part)).content == part
    assert fetch(guest, digest(STORED)).status_code == 404
    assert theirs.call(wire.RESOLVE, (digest(STORED),)) == ((), ())
    assert theirs.missing(STORED, STORED[:16]) == [digest(STORED)]
    for run, code in (
        (Run(digest(STORED), 16, 4), errno.ENODATA),
        (PARTS[0], errno.ENODATA),
        (Run(digest(STORED[:16]), 0, 20), errno.EINVAL),
    ):
        refused = theirs.push(new_file(b"stolen", content(run), file.parent)).outcomes[0]
        assert refused.refusal.errno == code
    assert rest.names("shared") == ["file", "other"]


@pytest.mark.parametrize("guess", [STORED, STORED.replace(b"4711", b"0000")])
def test_a_push_does_not_tell_whether_a_guess_was_right(file, guest, rest, guess):
    theirs = Device(guest.http)
    theirs.pull(0)
    theirs.upload(guess)
    guessed = content(*(run._replace(chunk=run.chunk and digest(guess)) for run in PARTS))
    theirs.apply(new_file(b"file", guessed, file.parent))
    save = ops.Save(1, file.node, 1, content(Run(digest(guess), 0, 3)), None)
    theirs.apply(Intent(save, fingerprint(guessed), (file.parent, b"file")))
    assert rest.read("shared/file") == PRESENT
    assert len(rest.names("shared")) == 4


async def test_edits_in_place_from_both_sides(
    file, guest, api, tenant, replica, tmp_path, monkeypatch
):
    dice, data = random.Random(1), bytearray(noise(1, 3 << 20))

    async def edit(device):
        start, new = dice.randrange(len(data)), dice.randbytes(dice.randrange(1, 5000))
        await device.overwrite(PATH, start, new)
        data[start : start + len(new)] = new
        await device.settle()

    async with replica() as theirs:
        theirs.remote.peer.client._token = guest.token
        monkeypatch.setenv("BVFS_TOKEN", tenant.token)
        async with devices(tmp_path, api.url, "member") as (member,):
            await member.write(PATH, bytes(data))
            for _ in range(20):  # Enough for a manifest with pages.
                await edit(member)
            await converge(member, theirs)
            for writer in theirs, theirs, member, theirs:
                await edit(writer)
                await writer.remote.rounds._pusher.push(writer.rows.head())
                await edit(writer)  # It waits through a rebase, on top of what was pushed.
                await writer.pull()
                tree = await converge(writer, member, theirs)
                assert sorted(tree) == [b"shared", b"shared/file", b"shared/other"]
                assert tree[PATH[1:]] == data


async def test_a_guest_copies_slices_by_their_runs(file, mortal):
    mounted, _ = mortal
    async with mounted("guest") as theirs:
        await theirs.copy(PATH, b"/shared/whole")
        await theirs.copy(PATH, b"/shared/part", 3, 25)
        await theirs.sync()
    async with mounted("another") as another:
        assert await another.read(b"/shared/whole") == PRESENT
        assert await another.read(b"/shared/part") == PRESENT[3:28]


async def test_a_file_that_comes_back_can_be_read(file, rest, replica):
    async with replica() as theirs:
        for paths in ("shared/file", "away"), ("away", "shared/file"):
            move(rest, *paths)
            await theirs.sync()
        assert await theirs.read(PATH) == PRESENT


async def test_a_slice_that_cannot_be_read_holds_up_nothing_else(file, tenant, replica):
    store = tenant.server.store_of(tenant.id)
    packs = {key: store.read(key) for key in map(pack_key, stored_packs(store))}
    (key,) = (key for key in packs if STORED in packs[key])
    store.delete(key)
    async with replica() as theirs:
        assert await theirs.read(b"/shared/other") == b"other"
        with pytest.raises(BvfsError):
            await theirs.read(PATH)
        store.put(key, packs[key])
        with tenant.session() as session:
            assert session.query("UPDATE guest_view SET recheck = 1 WHERE recheck > 0 RETURNING 1")
        await theirs.sync()
        assert await theirs.read(PATH) == PRESENT


async def test_edits_of_slices_outlast_a_recovery(file, rest, server, tenant, mortal):
    mounted, recover = mortal
    async with mounted("guest") as theirs:
        await theirs.overwrite(PATH, 1, b"O")
        await theirs.sync()
        backups.back_up(server, tenant.id)
        await theirs.overwrite(PATH, 4, b"E")
        await theirs.sync()
        recover()
        await theirs.sync()
    async with mounted("another") as another:
        files = [data for data in (await another.tree()).values() if data]
        assert sorted(files) == [b"other", b"tO bE" + PRESENT[5:]]


def test_a_view_from_the_first_release_keeps_its_work_and_loses_the_rest(file, guest, rest, tenant):
    theirs, place = Device(guest.http), (file.parent, b"file")
    seq = theirs.pull(0).seq
    with tenant.session() as session:  # As the migration leaves it.
        sql = "SELECT key, fields FROM guest_row WHERE kind = 'version' AND position(? IN key) > 0"
        ((key, fields),) = session.query(sql, file.node)
        old = {**guest_rows.unpacked("version", fields), "manifest": file.content.manifest}
        sql = "UPDATE guest_row SET fields = ? WHERE kind = 'version' AND key = ?"
        session.query(sql, guest_rows.packed("version", old), key)
        session.query("DELETE FROM guest_chunk WHERE node = ?", file.node)
        sql = "INSERT INTO guest_chunk (account, chunk, node, number) SELECT account, ?, ?, 1"
        session.query(f"{sql} FROM device WHERE id = ?", digest(STORED), file.node, theirs.id)
        session.query("UPDATE guest_view SET recheck = 1")
    assert fetch(guest, digest(STORED)).status_code == 404
    assert theirs.missing(STORED) == []
    with pytest.raises(BvfsError, match="has no chunk"):
        theirs.apply(new_file(b"stolen", content(Run(digest(STORED), 10, 8)), file.parent))
    pulled = theirs.pull(seq)
    assert repr(digest(STORED[:16]))[2:-1] in repr(pulled)
    base = file.content
    for new in content(*PARTS[::2]), content(PARTS[2]):
        theirs.apply(Intent(ops.Save(1, file.node, 1, new, None), fingerprint(base), place))
        base = new
    assert rest.read("shared/file") == STORED[20:] and rest.names("shared") == ["file", "other"]
    assert repr(digest(STORED))[2:-1] not in repr(theirs.pull(pulled.seq))
