import errno
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from stat import S_IFDIR, S_IFLNK, S_IFREG

import msgpack
import pytest

from bvfs.catalog import replication
from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite.connection import Catalog, create_catalog
from bvfs.content import manifest
from bvfs.content.manifest import Run
from bvfs.model import operations as ops
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, new_id
from bvfs.model.records import Content
from bvfs.model.units import DAY
from bvfs.namespace.conflicts.intents import Intent, fingerprint
from bvfs.protocol import wire
from bvfs_server.db.connections import DbSession
from bvfs_server.services.sync import journal
from tests.server.clients import Device, content_of, digest, names, new_file, new_folder, read
from tests.servers import http_client, running_api

CHUNK = digest(b"0123456789")


def page(level, *runs):
    return msgpack.packb((1, level, runs))


def ten_bytes(root, size=10):
    return Content(root, size, 0, None)


def test_pulled_rows_are_the_servers(device, tenant, tmp_path):
    made = device.save(b"a", b"one")
    device.apply(new_folder(b"d"), ops.TakeSnapshot(1, "s"), ops.Unlink(1, made.node, ROOT, b"a"))
    create_catalog(tmp_path / "replica.db")
    with closing(Catalog(tmp_path / "replica.db", b"")) as replica, tenant.session() as session:
        for batch in device.pull(0).batches:
            replication.apply_batch(replica.tx.database, replication.Batch(*batch))
        for name, table in replication.TABLES.items():
            if table.kind is not replication.TableKind.PLACES:
                sql = f"SELECT {table.columns} FROM {name}"
                assert set(replica.tx.query(sql)) == set(session.query(sql))


def test_a_repeated_push_applies_once_and_gets_the_same_reply(device, tenant):
    first = device.push(new_folder(b"a"))
    with ThreadPoolExecutor(4) as threads:
        racing = set(threads.map(lambda n: device.push(new_folder(b"b%d" % n), number=2), range(4)))
    assert (len(racing), len(names(tenant))) == (1, 2)
    assert first not in racing
    for number in (1, 4):
        with pytest.raises(BvfsError) as refusal:
            device.push(new_folder(b"c"), number=number)
        assert refusal.value.errno == errno.ESTALE


def test_a_push_keeps_what_came_before_a_refusal(device, tenant):
    reply = device.push(new_folder(b"a"), new_file(b"b", b"never sent"), new_folder(b"c"))
    assert [outcome.refusal and outcome.refusal.errno for outcome in reply.outcomes] == [
        None,
        errno.ENODATA,
    ]
    assert names(tenant) == [b"a"]


def test_a_pull_wakes_for_a_push_to_another_process(device, tenant, tmp_path):
    with (
        running_api(tenant.server.settings, tmp_path) as second,
        http_client(second.url, tenant.token) as http,
        ThreadPoolExecutor() as threads,
    ):
        waiting = threads.submit(Device(http).pull, 1, wire.WAIT_SECONDS)
        time.sleep(0.3)
        assert not waiting.done()
        seq = device.apply(new_folder(b"a"))
        assert waiting.result(4).seq == seq  # Sooner than it would look by itself.


def test_a_long_manifest_is_verified_and_kept(device, tenant):
    pieces = [b"piece %d" % n for n in range(600)]
    root, pages = manifest.build([Run(digest(p), 0, len(p)) for p in pieces], digest)
    content = ten_bytes(root, len(b"".join(pieces)))
    device.upload(*pieces[:-1])
    with pytest.raises(BvfsError, match="no chunk"):
        device.apply(new_file(b"a", content), pages=pages.values())
    assert device.call(wire.NEGOTIATE, (), tuple(pages)).pages == tuple(pages)
    device.upload(pieces[-1])
    device.apply(new_file(b"a", content), pages=pages.values())
    assert device.call(wire.NEGOTIATE, (), tuple(pages)).pages == ()
    device.apply(new_file(b"b", content))
    assert read(tenant, b"/b") == b"".join(pieces)


LEAF = page(0, (CHUNK, 0, 10))
BAD_CONTENTS = {
    "run past the end": ten_bytes(page(0, (CHUNK, 1, 10))),
    "run before the start": ten_bytes(page(0, (CHUNK, -1, 10))),
    "unknown chunk": ten_bytes(page(0, (bytes(32), 0, 10))),
    "empty name": ten_bytes(page(0, (b"", 0, 10))),
    "longer than its size": ten_bytes(LEAF, 9),
    "shorter than its size": ten_bytes(LEAF, 11),
    "over-allocated": Content(LEAF, 10, 11, None),
    "no manifest": ten_bytes(b"\xc1"),
    "deep nesting": ten_bytes(b"\x91" * 20_000),
    "long root": ten_bytes(page(0, *[(CHUNK, 0, 1)] * 2000), 2000),
    "unknown page": ten_bytes(page(1, (bytes(32), 0, 10))),
    "page of another level": ten_bytes(page(2, (digest(LEAF), 0, 10))),
    "page of another length": ten_bytes(page(1, (digest(LEAF), 0, 9)), 9),
    "offset into a page": ten_bytes(page(1, (digest(LEAF), 1, 10))),
}
BAD_NODES = {
    **{kind: {"content": content} for kind, content in BAD_CONTENTS.items()},
    **{repr(name)[:12]: {"name": name} for name in (b"a/b", b"a\0", b"..", b".", b"", b"n" * 256)},
    "the view's name": {"name": b".bvfs"},
    "no kind": {"mode": 0o644},
    "folder with content": {"mode": S_IFDIR, "content": ten_bytes(LEAF)},
    "file with a target": {"target": b"x"},
    "link with no target": {"mode": S_IFLNK},
    "NUL in a target": {"mode": S_IFLNK, "target": b"a\0"},
    "xattr twice": {"xattrs": ((b"user.a", b""),) * 2},
    "short id": {"node": b"1"},
    "negative time": {"time": -1},
    "text for a name": {"name": "a"},
}


@pytest.mark.parametrize("kind", BAD_NODES)
def test_a_bad_node_is_refused(device, tenant, kind):
    device.upload(b"0123456789")
    with pytest.raises(BvfsError) as refusal:
        device.apply(new_file(b"a")._replace(**BAD_NODES[kind]), pages=[LEAF])
    assert refusal.value.errno not in (errno.EIO, errno.EAGAIN)
    assert names(tenant) == []


def test_a_false_whole_file_hash_cannot_swallow_a_save(device, tenant):
    device.upload(b"honest", b"liar")
    device.apply(new_file(b"a", content_of(b"liar")._replace(digest=digest(b"honest"))))
    device.apply(new_file(b"a", b"honest"))
    assert {read(tenant, name) for name in names(tenant)} == {b"honest", b"liar"}


def test_a_clock_that_runs_ahead_does_not_drag_the_journal_along(device, tenant):
    seq = device.apply(new_folder(b"a")._replace(time=time.time_ns() + DAY))
    with tenant.session() as session:
        assert Rows(session).change(seq).time <= time.time_ns()


def test_a_push_of_many_files_makes_few_round_trips(device, tenant, monkeypatch):
    pieces = [b"%d" % n for n in range(600)]
    device.upload(*pieces)
    intents = []
    for piece in pieces:
        made = new_file(piece, piece)
        intents += [Intent(made), Intent(ops.Save(made.time, made.node, 0, made.content, 5))]
    sent = tuple(wire.Sent(0, ops.encode(op), *rest) for op, *rest in intents)
    trips = []
    for name in ("execute", "executemany"):
        real = getattr(DbSession, name)
        monkeypatch.setattr(DbSession, name, lambda *a, real=real: (trips.append(a), real(*a))[1])
    journal.push(tenant.server, tenant.caller, wire.Push(device.id, 1, 1, sent, ()))
    assert len(trips) < 60
    assert len(names(tenant)) == 600


@pytest.mark.parametrize("seed", range(3))
def test_no_mix_of_operations_fails_the_server_or_damages_the_tree(device, tenant, seed):
    pick = random.Random(seed).choice
    device.upload(b"one", b"two")
    nodes, words = [ROOT, *(bytes([n]) * 16 for n in range(1, 9))], [b"a", b"b", b"a~", b"c"]
    contents = [content_of(b"one"), content_of(b"two")]

    def node():
        return pick(nodes)

    def place():
        return node(), pick(words)

    def text():
        return pick(["x", "y", "", "a\0", "\udcff", "z" * 9000])

    makers = [
        lambda: ops.Make(1, node(), *place(), S_IFDIR, 0, 0),
        lambda: ops.Make(1, node(), *place(), S_IFREG, 0, 0, content=pick([None, *contents])),
        lambda: ops.Link(1, node(), *place()),
        lambda: ops.Unlink(1, node(), *place()),
        lambda: ops.Rename(
            1, node(), *place(), *place(), pick([None, node()]), pick([True, False])
        ),
        lambda: ops.SetAttrs(1, node(), 0o177777),
        lambda: ops.SetXattr(1, node(), pick([b"user.a", b"b"]), pick([None, b"v"])),
        lambda: ops.Save(1, node(), pick(range(3)), pick(contents), None),
        lambda: ops.Fork(1, node(), node(), text()),
        lambda: ops.Twins(1, node(), ((node(), node()),) * pick([1, 2])),
        lambda: ops.Merged(1, node(), pick(range(9)), True),
        lambda: ops.TakeSnapshot(1, text()),
        lambda: ops.DropSnapshot(1, text()),
        lambda: ops.Erase(1, ((node(), pick(range(3))),), pick([True, False])),
        lambda: ops.Purge(1, (node(),)),
    ]
    for _ in range(300):
        saw, leaves = (pick([None, *map(fingerprint, contents)]) for _ in range(2))
        intent = Intent(pick(makers)(), saw, pick([None, place()]), pick([True, False]), leaves)
        try:
            device.apply(intent)
        except BvfsError as error:
            assert error.errno not in (errno.EIO, errno.EAGAIN), (seed, intent, error)
    assert device.pull(0).head > 30


@pytest.mark.parametrize("path", [b"/absent", b"/file", b"/../x", b"/a" * 5000])
def test_only_a_folder_can_be_mounted(device, path):
    folder = new_folder(b"folder")
    device.apply(folder, new_file(b"file"))
    assert device.call(wire.HELLO, wire.FORMAT, device.id, "n", b"/folder", 1).top == folder.node
    with pytest.raises(BvfsError) as refusal:
        device.call(wire.HELLO, wire.FORMAT, new_id(), "n", path, 0)
    assert refusal.value.errno != errno.EIO
