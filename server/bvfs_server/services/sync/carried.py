"""The chunks that travel inside a push, so that a small save is one request and takes one lock."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from uuid import UUID

from bvfs.content.pack import PackWriter, finish, pack_key
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ChunkId, PackId, new_id
from bvfs.model.records import Location, PackState
from bvfs.protocol import wire
from bvfs_server.db import locations
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import Write, head_of
from bvfs_server.errors import Invalid, Unavailable, require_at_most
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import CODING, Server
from bvfs_server.services.sync import storage


class Carried:
    """Chunks that are durable in the store, and that the catalog has yet to be told of."""

    def __init__(self) -> None:
        self.sound: set[ChunkId] = set()  # The tenant had these already.
        self.pack: storage.NewPack | None = None  # It has the rest.
        self.is_recorded = False

    def look_up(self, session: DbSession) -> None:
        """What `record` reads first."""
        locations.sound_chunks(session, self.sound)
        locations.copies_of(session, [copy.chunk for copy in self.pack.copies] if self.pack else [])

    def record(self, tx: Write) -> None:
        """Raises `OverQuota`."""
        if self.sound and locations.sound_chunks(tx.session, self.sound) != self.sound:
            raise Unavailable("A chunk", "upkeep took it while it was being sent")
        if self.pack:
            storage.record(tx, self.pack)
        self.is_recorded = True


@contextmanager
def storing(server: Server, caller: Caller, sent: tuple[bytes, ...]) -> Iterator[Carried]:
    """Take the lock inside. Each chunk is named by its hash here, so none can pass for another."""
    require_at_most(wire.CARRIED_CHUNKS, len(sent), "chunks in a push")
    require_at_most(wire.CARRIED_BYTES, sum(map(len, sent)), "bytes of chunks in a push")
    if not all(sent):
        raise Invalid("A chunk cannot be empty")
    named, carried = {CODING.digest(data): data for data in sent}, Carried()
    if named and caller.is_guest:  # They must not learn what the tenant has.
        storage.keep_guests_pack(server, caller, _packed(new_id(), named)[0])
    elif named:
        _store(server, caller.tenant, named, carried)
    is_kept = False
    try:
        yield carried
        is_kept = carried.is_recorded
    finally:
        if carried.pack and not is_kept:
            _discard(server, caller.tenant, carried.pack.id)


def _store(server: Server, tenant: UUID, named: dict[ChunkId, bytes], carried: Carried) -> None:
    pack = new_id()
    with server.pool.session(tenant) as session:
        session.expect(head_of)
        held = locations.sound_chunks(session, named)
        if new := named.keys() - held:
            head_of(session).require_room(sum(len(named[name]) for name in new))
            storage.announce(session, pack)
    carried.sound = storage.readable(server, tenant, held)
    if needed := {name: data for name, data in named.items() if name not in carried.sound}:
        if not new:
            with server.pool.session(tenant) as session:
                storage.announce(session, pack)
        data, copies = _packed(pack, needed)
        server.store_of(tenant).put(pack_key(pack), data)
        carried.pack = storage.NewPack(pack, len(data), copies, held - carried.sound)


def _packed(pack: PackId, named: dict[ChunkId, bytes]) -> tuple[bytes, list[Location]]:
    with closing(PackWriter(None, CODING)) as writer:
        copies = [copy._replace(pack=pack) for copy in writer.append(named)]
        finish(writer.path, copies, CODING)
        return writer.path.read_bytes(), copies


def _discard(server: Server, tenant: UUID, pack: PackId) -> None:
    """No quota counts it. Its row tells whether a commit that seemed to fail went through."""
    drop = "DELETE FROM pack WHERE id = ? AND state = ? RETURNING id"
    with suppress(BvfsError):  # Then it expires, as an abandoned upload does.
        if server.pool.query(tenant, drop, pack, PackState.WRITING.value):
            server.store_of(tenant).delete(pack_key(pack))
