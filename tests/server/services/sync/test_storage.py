import errno
import os
import time
from dataclasses import replace

import pytest
import zstandard

from bvfs.catalog.tables import chunks, quarantine
from bvfs.content.pack import pack_key
from bvfs.model.errors import BvfsError
from bvfs.model.ids import new_id
from bvfs.model.limits import MIB
from bvfs.protocol import wire
from bvfs_server.db.writing import writing
from bvfs_server.services.accounts import tenants
from bvfs_server.services.files.uploads import expire_uploads
from bvfs_server.services.server import CODING, Server
from bvfs_server.services.sync import storage
from tests.server.clients import Device, digest, new_file, pack_of, read
from tests.servers import http_client, new_tenant, running_api
from tests.services import new_bucket


@pytest.fixture(params=["folder", "minio", "minio, through the server"])
def on_store(request, server, api, monkeypatch, tmp_path):
    """A tenant and its device."""
    if request.param == "folder":
        yield request.getfixturevalue("tenant"), request.getfixturevalue("device")
        return
    monkeypatch.setenv("BVFS_PRESIGN", "on" if request.param == "minio" else "off")
    bucket = new_bucket(request.getfixturevalue("minio"), monkeypatch)
    settings = replace(server.settings, store_url=bucket.url)
    with (
        Server(settings) as on_bucket,
        running_api(settings, tmp_path) as running,
        new_tenant(on_bucket) as tenant,
        http_client(running.url, tenant.token) as http,
    ):
        yield tenant, Device(http)


def keys(tenant):
    return [found.key for found in tenant.server.store_of(tenant.id).list()]


def used(tenant):
    return tenants.usage(tenant.server.pool, tenant.id).used_bytes


def test_a_pack_goes_up_once_and_nobody_can_change_it_afterwards(on_store):
    tenant, device = on_store
    one, two = os.urandom(5000), b"text " * 1000
    assert device.missing(one, two) == [digest(one), digest(two)]
    data = pack_of(one, two)
    pack, put = device.stage(data)
    assert device.fetch("PUT", put, content=data + b"!").is_client_error
    device.call(wire.COMMIT_PACK, pack)
    device.fetch("PUT", put, content=bytes(len(data))).raise_for_status()
    device.call(wire.COMMIT_PACK, pack)
    assert device.missing(one, two) == []
    assert (len(keys(tenant)), used(tenant)) == (1, 10_000)

    (first, neighbour), ((_, get),) = device.call(wire.RESOLVE, (digest(one),))
    for copy, wanted in (first, one), (neighbour, two):
        span = {"Range": f"bytes={copy.offset}-{copy.offset + copy.length - 1}"}
        assert CODING.decode(device.fetch("GET", get, headers=span).content, copy) == wanted
    assert device.fetch("PUT", get, content=bytes(len(data))).is_client_error
    assert device.fetch("GET", put).is_client_error


def test_once(device, tenant):
    first, second = device.stage(pack_of(b"same", b"a"))[0], device.stage(pack_of(b"same", b"b"))[0]
    for pack in first, second:
        device.call(wire.COMMIT_PACK, pack)
    device.upload(b"same", b"a")
    assert (len(keys(tenant)), used(tenant)) == (2, 6)


ZEROS = bytes(MIB)
BAD_PACKS = {
    "wrong bytes": lambda: pack_of(b"good", (digest(b"claimed"), b"other")),
    "no pack": lambda: os.urandom(100),
    "empty": lambda: b"",
    "cut short": lambda: pack_of(b"good")[:-1],
    "bomb under a small size": lambda: pack_of(ZEROS, edit=lambda c: c._replace(size=1000)),
    "bomb under its true size": lambda: pack_of(bytes(storage.CHUNK_BYTES + 1)),
    "false size": lambda: pack_of(b"good", edit=lambda c: c._replace(size=400)),
    "overlap": lambda: pack_of(b"good", b"goo", edit=lambda c: c._replace(offset=12)),
    "past the end": lambda: pack_of(b"good", edit=lambda c: c._replace(length=900, size=900)),
    "unknown codec": lambda: pack_of(b"good", edit=lambda c: c._replace(codec=7)),
    "cipher": lambda: pack_of(b"good", edit=lambda c: c._replace(cipher=1)),
    "text for a number": lambda: pack_of(b"good", edit=lambda c: c._replace(size="4")),
    "number for a hash": lambda: pack_of(b"good", edit=lambda c: c._replace(chunk=4)),
}


@pytest.mark.parametrize("kind", BAD_PACKS)
def test_a_bad_pack_is_refused_whole(device, tenant, kind):
    with pytest.raises(BvfsError) as refusal:
        device.call(wire.COMMIT_PACK, device.stage(BAD_PACKS[kind]())[0])
    assert refusal.value.errno in (errno.EINVAL, errno.E2BIG)
    assert len(device.missing(b"good", b"claimed", ZEROS)) == 3
    assert used(tenant) == 0


def test_a_pack_that_would_unpack_to_too_much_is_refused_unread(monkeypatch):
    data = pack_of(ZEROS, ZEROS + b"1")
    monkeypatch.setattr(storage, "UNPACKED_BYTES", 2 * MIB)
    monkeypatch.setattr(zstandard, "frame_content_size", None)
    with pytest.raises(BvfsError, match="unpacks to"):
        storage.claimed_chunks(new_id(), data)


def test_the_quota_counts_unique_bytes(device, tenant):
    tenants.set_quota(tenant.server.pool, tenant.id, 10)
    made = device.save(b"a", b"12345678")
    with pytest.raises(BvfsError) as refusal:
        device.upload(b"abc")
    assert refusal.value.errno == errno.EDQUOT
    device.upload(b"12345678", b"ab")
    with pytest.raises(BvfsError, match="quota of 10 B"):
        device.call(wire.PRESIGN, new_id(), 100)
    device.apply(new_file(b"copy", made.content))
    assert (used(tenant), read(tenant, b"/copy")) == (10, b"12345678")


def test_staged_packs_are_bounded_by_the_quota_and_a_refused_one_goes(device, tenant):
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    with pytest.raises(BvfsError, match="quota"):
        device.upload(b"too much")
    assert not keys(tenant)
    for _ in range(storage.SPARE_BYTES // wire.PACK_BYTES):
        device.call(wire.PRESIGN, new_id(), wire.PACK_BYTES)
    with pytest.raises(BvfsError, match="quota"):
        device.call(wire.PRESIGN, new_id(), 2)


def test_a_quarantined_chunk_is_asked_for_again(device, tenant):
    device.save(b"a", b"precious")
    with writing(tenant.server.pool, tenant.id) as tx:
        (copy,) = chunks.locate(tx, digest(b"precious"))
        quarantine.add(tx, [copy])
    assert device.missing(b"precious")
    device.upload(b"precious")
    tenant.server.store_of(tenant.id).delete(pack_key(copy.pack))
    assert (used(tenant), read(tenant, b"/a")) == (8, b"precious")


def test_abandoned_uploads_expire(device, tenant):
    device.save(b"a", b"kept")
    kept = keys(tenant)
    abandoned, _ = device.stage(pack_of(b"abandoned"))
    with writing(tenant.server.pool, tenant.id) as tx:  # As a crash in mid-commit leaves it.
        half = new_id()
        tx.write("INSERT INTO pack (id, state, size) VALUES (?, 'writing', 0)", half)
    tenant.server.store_of(tenant.id).put(pack_key(half), b"bytes")
    moment = time.time_ns()
    recent, _ = device.stage(pack_of(b"recent"))
    expire_uploads(tenant.server, tenant.id, moment)
    assert len(keys(tenant)) == len(kept) + 1
    with pytest.raises(BvfsError, match="no such upload"):
        device.call(wire.COMMIT_PACK, abandoned)
    device.call(wire.COMMIT_PACK, recent)


@pytest.mark.parametrize(
    ("call", "fields"),
    [
        (wire.NEGOTIATE, ((bytes(32),) * (wire.HASHES + 1), ())),
        (wire.RESOLVE, ((bytes(32),) * (wire.HASHES + 1),)),
        (wire.PRESIGN, (bytes(16), wire.PACK_BYTES + 1)),
    ],
    ids=["negotiate", "resolve", "presign"],
)
def test_limits(device, call, fields):
    with pytest.raises(BvfsError, match="over the limit"):
        device.call(call, *fields)
