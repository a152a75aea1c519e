"""Chunks that travel inside a push."""

import errno
import os

import pytest

from bvfs.content.pack import pack_key, stored_packs
from bvfs.model.errors import BvfsError
from bvfs.model.operations import encode
from bvfs.model.packing import to_bytes
from bvfs.protocol import wire
from bvfs_server.db.pipelines import Pipeline
from bvfs_server.services.accounts import tenants, tokens
from bvfs_server.services.server import TenantStore
from bvfs_server.services.sync import journal, storage
from tests.server.clients import names, new_file, read


@pytest.fixture
def save(device, tenant):
    """Pushes a new file in this process, with its bytes unless it is told what to carry."""

    def save(name, data, **fields):
        sent = wire.Sent(1, encode(new_file(name, data)), None, None, False, None)
        push = wire.Push(device.id, 1, device.pushes + 1, (sent,), (), chunks=(data,))
        caller = tokens.authenticate(tenant.server.pool, tenant.token)
        reply = journal.push(tenant.server, caller, push := push._replace(**fields))
        device.pushes = push.number
        return reply

    return save


def packs(tenant):
    """Those in the store, which must be those that have rows."""
    stored = set(stored_packs(tenant.server.store_of(tenant.id)))
    assert stored == {
        pack for (pack,) in tenant.server.pool.query(tenant.id, "SELECT id FROM pack")
    }
    return stored


def used(tenant):
    return tenants.usage(tenant.server.pool, tenant.id).used_bytes


def test_a_small_save_takes_one_lock_and_few_round_trips(save, device, tenant, monkeypatch):
    trips, send = [], Pipeline.send

    def counting(self, statements):
        trips.append([each.key[0] for each in statements])
        send(self, statements)

    monkeypatch.setattr(Pipeline, "send", counting)
    reply = save(b"a", b"bytes", pull=wire.Pull(device.id, 1, 1, 1, 0))
    statements = [sql for trip in trips for sql in trip]
    assert sum("FROM head FOR UPDATE" in sql for sql in statements) == 1
    assert len(trips) <= 18
    assert len(statements) <= 83
    assert (reply.page.seq, reply.page.receipt) == (2, reply.receipt)
    assert to_bytes(reply.page) == to_bytes(device.pull(1))
    assert (read(tenant, b"/a"), used(tenant)) == (b"bytes", 5)


def test_the_store_is_not_used_under_the_lock(save, tenant, monkeypatch):
    calls = []

    def checking(method):
        def call(*arguments):
            calls.append(tenant.server.pool.query(tenant.id, "SELECT FROM head FOR UPDATE NOWAIT"))
            return method(*arguments)

        return call

    for name in "put", "read", "delete":
        monkeypatch.setattr(TenantStore, name, checking(getattr(TenantStore, name)))
    save(b"a", b"bytes")
    save(b"b", b"bytes")
    with pytest.raises(BvfsError):
        save(b"c", b"other", number=9)
    assert len(calls) >= 4


def test_verified(save, tenant):
    [outcome] = save(b"a", b"claimed", chunks=(b"sent",)).outcomes
    assert (outcome.refusal.errno, names(tenant)) == (errno.ENODATA, [])


def test_once(save, tenant):
    first = save(b"a", b"bytes")
    assert save(b"a", b"bytes", number=1) == first
    assert save(b"a", b"a repeat may hold anything", number=1) == first
    save(b"b", b"bytes")
    assert (len(packs(tenant)), used(tenant)) == (1, 5)


def test_a_copy_that_does_not_read_back_is_replaced(save, tenant):
    save(b"a", b"bytes")
    [pack], store = packs(tenant), tenant.server.store_of(tenant.id)
    store.put(pack_key(pack), store.read(pack_key(pack)).replace(b"bytes", b"BYTES"))
    save(b"b", b"bytes")
    assert (read(tenant, b"/a"), read(tenant, b"/b"), used(tenant)) == (b"bytes", b"bytes", 5)


def test_a_chunk_that_goes_before_the_lock_has_the_push_repeated(save, tenant, monkeypatch):
    save(b"a", b"first", chunks=(b"first", b"unnamed"))
    readable = storage.readable

    def collecting(*arguments):
        found = readable(*arguments)
        with tenant.session() as session:
            session.query("DELETE FROM chunk WHERE size = 7")
            session.query("UPDATE head SET used_bytes = used_bytes - 7")
        return found

    with monkeypatch.context() as patch, pytest.raises(BvfsError) as failure:
        patch.setattr(storage, "readable", collecting)
        save(b"b", b"unnamed")
    assert failure.value.errno == errno.EAGAIN
    save(b"b", b"unnamed")
    assert read(tenant, b"/b") == b"unnamed"


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"chunks": (os.urandom(101),)}, errno.EDQUOT),
        ({"chunks": (bytes(wire.CARRIED_BYTES), b"more")}, errno.E2BIG),
        ({"chunks": (b"x",) * (wire.CARRIED_CHUNKS + 1)}, errno.E2BIG),
        ({"chunks": (b"",)}, errno.EINVAL),
        ({"number": 9}, errno.ESTALE),
        ({"receipt": b"lost"}, errno.ESTALE),
        ({"device": bytes(16)}, errno.ENOENT),
    ],
    ids=["quota", "bytes", "chunks", "empty", "number", "receipt", "device"],
)
def test_a_push_that_fails_leaves_nothing(save, tenant, fields, code):
    tenants.set_quota(tenant.server.pool, tenant.id, 100)
    with pytest.raises(BvfsError) as failure:
        save(b"a", b"bytes", **fields)
    assert (failure.value.errno, names(tenant), packs(tenant), used(tenant)) == (code, [], set(), 0)
