"""The parsers that we wrote, as targets for `scripts/fuzz` and for the quick tests beside this.

A target is given a scratch folder, and yields sound inputs and a function of one input. That may
raise a `BvfsError`; any other exception is a fault. Where a checksum would turn every change away,
the function puts a right one around its input.
"""

import socket
import stat
from contextlib import closing, contextmanager, suppress
from functools import partial

import msgpack
from blake3 import blake3

from bvfs.catalog.sqlite.connection import filling_catalog
from bvfs.content import manifest
from bvfs.content.coding import Coding
from bvfs.content.manifest import Manifests, Run
from bvfs.content.pack import _FOOTER, HEADER_BYTES, PackWriter, finish, read_index
from bvfs.control import frames
from bvfs.control.client import Client, connect
from bvfs.control.host import hosting
from bvfs.folder import settings
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from bvfs.model import operations as ops
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.records import EMPTY
from bvfs.model.units import LARGEST, SECOND, format_size, format_time, parse_age, parse_size
from bvfs.model.when import AtTime, parse_when
from bvfs.protocol.wire import read_operation
from bvfs.stores.folder import FolderStore
from bvfs.upkeep.backup.archive import Archive, Owner, RecordPlace
from bvfs.upkeep.backup.ownership import LastBackup, Ownership
from bvfs.upkeep.backup.reading import fetch
from bvfs.upkeep.backup.writing import back_up, capture
from tests.catalogs import Tree

TARGETS = {}
CODING = Coding()
TIME = 1_700_000_000 * SECOND
FILE, FOLDER, NEW = b"f" * 16, b"d" * 16, b"n" * 16
FIRST_OPERATIONS = (
    ops.Make(TIME, FOLDER, ROOT, b"folder", stat.S_IFDIR | 0o755, 0, 0),
    ops.Make(TIME, FILE, ROOT, b"file", stat.S_IFREG | 0o644, 0, 0, content=EMPTY),
)
OPERATIONS = (
    ops.Make(TIME, NEW, ROOT, b"new", stat.S_IFLNK, 0, 0, 0, b"t", ((b"user.a", b""),), -1, 2**80),
    ops.Link(TIME, FILE, FOLDER, b"link"),
    ops.Rename(TIME, FILE, FOLDER, b"link", FOLDER, b"moved"),
    ops.Unlink(TIME, FILE, FOLDER, b"moved"),
    ops.SetAttrs(TIME, FILE, 0o600, 1, 2, 3, 4),
    ops.SetXattr(TIME, FILE, b"user.a", b"b"),
    ops.SetLabel(TIME, FILE, "tag", b"red", b""),
    ops.Save(TIME, FILE, 1, EMPTY, TIME, False, "{}"),
    ops.Fork(TIME, FOLDER, ROOT, "branch"),
    ops.Twins(TIME, FOLDER, ((FOLDER, ROOT),)),
    ops.Merged(TIME, FOLDER, 2, True),
    ops.TakeSnapshot(TIME, "name"),
    ops.DropSnapshot(TIME, "name"),
    ops.Erase(TIME, ((FILE, 1),)),
    ops.Purge(TIME, (FILE,)),
)


def target(function):
    TARGETS[function.__name__] = contextmanager(function)


def _small_pack(folder):
    with closing(PackWriter(folder, CODING)) as writer:
        copies = writer.append({CODING.digest(data): data for data in (b"raw", b"zstd" * 50)})
    finish(writer.path, copies, CODING)
    return writer.path.read_bytes(), copies[-1].offset + copies[-1].length


def _read_pack(pack):
    def read(offset, length):
        assert 0 <= offset <= offset + length <= len(pack)
        return pack[offset : offset + length]

    for copy in read_index(NEW, len(pack), read, CODING):
        assert copy.offset >= HEADER_BYTES
        assert len(CODING.decode(read(copy.offset, copy.length), copy)) == copy.size


@target
def packs(folder):
    yield [_small_pack(folder)[0]], _read_pack


@target
def pack_indexes(folder):
    pack, end = _small_pack(folder)
    *_, mark = _FOOTER.unpack(pack[-_FOOTER.size :])

    def read(index):
        _read_pack(pack[:end] + index + _FOOTER.pack(len(index), blake3(index).digest(), mark))

    yield [pack[end : -_FOOTER.size]], read


@target
def manifests(_folder):
    runs = [Run(CODING.digest(bytes([n])) if n % 5 else None, 0, n + 1) for n in range(20)]
    root, pages = manifest.build(runs, CODING.digest)
    tower = next(iter(pages))
    for _ in range(2000):  # Each of these pages claims to be one level above the next.
        page = msgpack.packb((manifest.FORMAT, 1, [(tower, 0, 1)]))
        pages[tower := CODING.digest(page)] = page

    def read(data):
        page = manifest.parse(data)
        size = page.ends[-1] if page.ends else 0
        found = Manifests(lambda name: pages.get(name, b""), CODING.digest).runs(page, 0, size)
        assert sum(run.length for run in found) == size

    def read_or_refuse_tower(data):
        with suppress(BvfsError):
            read(data.replace(next(iter(pages)), tower))
        read(data)

    yield [root, manifest.build(runs[:3], CODING.digest)[0]], read_or_refuse_tower


@target
def operations(_folder):
    def read(data):
        operation = read_operation(data)
        assert ops.decode(ops.encode(operation)) == operation

    yield list(map(ops.encode, OPERATIONS)), read


def _backed_up(folder):
    """An archive with a checkpoint and a segment, and the way to recover from it."""
    archive = Archive(FolderStore(folder / "store"), CODING)
    chosen = settings.fresh()
    ownership = Ownership(
        archive, chosen.for_store(), Owner(chosen.id, chosen.device), LastBackup(1), lambda _: None
    )
    with closing(Tree(folder)) as tree:
        for step in [], FIRST_OPERATIONS[:1]:
            tree.apply(step)
            assert back_up(ownership, tree.rows, capture(tree.rows, chosen.config()))

    def recover():
        fetched = fetch(archive, partial(filling_catalog, folder / "recovered.db"))
        settings.encode(chosen.with_config(fetched.head.config))
        format_time(fetched.head.time)

    return archive, recover


def _replacing(archive, keys, recover):
    """An input is the number of an object in the store, and what that is to hold."""
    sound = [archive._get(key, lambda value: value) for key in keys]

    def read(data):
        try:
            number, value = from_bytes(data)
            key = keys[number]
        except (ValueError, TypeError, IndexError):
            return
        archive._put(key, value, if_absent=False)
        try:
            recover()
        except BvfsError as error:
            # Only the checkpoint is needed, and no object is a reason to doubt this machine's disk.
            assert number % len(keys) == 0 or "newer release" in error.cause, error
            assert "disk" not in error.next_step, error
            raise
        finally:
            archive._put(key, sound[number], if_absent=False)

    return list(map(to_bytes, enumerate(sound))), read


@target
def backup_heads(folder):
    archive, recover = _backed_up(folder)
    yield _replacing(archive, [RecordPlace(1, 1).key, RecordPlace(1, 2).key], recover)


@target
def backup_rows(folder):
    archive, recover = _backed_up(folder)
    yield _replacing(archive, [found.key for found in archive.store.list("rows/")], recover)


REQUESTS = (
    *(("apply", (ops.encode(operation),)) for operation in OPERATIONS),
    *(("status",), ("mount_point",), ("path_states",), ("settle", True), ("writers",)),
    *(("sync", 9.0), ("commit",), ("configure", "retention", "9d"), ("set_patience", 9)),
    *(("pin", b"/file"), ("unpin", b"/file"), ("append", b"/file", b"more")),
    *(("chunk", CODING.digest(b"more"), False), ("resolve", (bytes(32),))),
    *(("read_object", "settings", 0, 8), ("list_objects", "packs/"), ("presence", (FILE,))),
    *(("key",), ("collect", SECOND, True), ("repair", (NEW,))),
    ("store", ((0, b"a"), (5, b"b")), True, 9),
)


@target
def control_requests(folder):
    """Through the socket of a real vault, which must go on committing whatever it is sent."""
    create_vault(vault := VaultFolder(folder / "vault"), settings.fresh()._replace(indexing="off"))

    def ask(request):
        if b"outcome" in request:  # It rightly waits for the vault to close.
            return
        with closing(connect(vault)) as client:
            client._socket.sendall(frames.LENGTH.pack(len(request)) + request)
            try:
                client.receive()
            except BvfsError as error:
                assert not error.cause.startswith(("Unexpected", "The process that held")), error
                raise
            finally:
                try:
                    client.call("commit")
                except BvfsError as error:
                    raise AssertionError("the vault is stuck") from error

    with hosting(vault):
        with closing(connect(vault)) as client:
            client.call("apply", list(map(ops.encode, FIRST_OPERATIONS)))
        yield [to_bytes((frames.FORMAT, name, rest)) for name, *rest in REQUESTS], ask


@target
def control_replies(folder):
    def receive(reply):
        for sent in reply, frames.LENGTH.pack(len(reply)) + reply:
            ours, theirs = socket.socketpair()
            with closing(Client(ours, VaultFolder(folder))) as client:
                with theirs:
                    theirs.sendall(sent)
                try:
                    client.receive()
                except BvfsError as error:
                    assert list(map(type, vars(error).values())) == [int, str, str]
                    if sent is not reply and error.cause != "Cause":
                        raise

    yield [to_bytes((7, None)), to_bytes((None, (5, "Cause", "Next step")))], receive


def _typed(data):
    """As Python decodes an argument."""
    return data.decode(errors="surrogateescape")


@target
def when(_folder):
    def read(data):
        if isinstance(moment := parse_when(_typed(data), TIME), AtTime):
            format_time(moment.ns)

    days = b"2024-03-31T02:30:59.5+01:00", b"20240331t1430z", b"0001/1/1", b"9999-12-31 23:59"
    yield [*days, b"yesterday at 9:05 utc", b"14:30", b"@12", b"1h30m ago", b"now"], read


@target
def sizes(_folder):
    def read(data):
        size = parse_size(_typed(data))
        assert 0 <= size <= LARGEST
        format_size(size)

    yield [b"512M", b"1.5 GB", b"7EiB", b"10 bytes"], read


@target
def ages(_folder):
    def read(data):
        assert 0 <= parse_age(_typed(data)) <= LARGEST

    yield [b"0", b"1h30m", b"3 days ago", b"291.5y"], read
