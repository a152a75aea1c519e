"""The one way to change a tenant's tree."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from uuid import UUID

from bvfs.catalog.rows import (
    ENTRY_AT,
    ENTRY_COLUMNS,
    NODE_COLUMNS,
    VERSION_COLUMNS,
    Row,
    node_of,
    version_of,
)
from bvfs.catalog.tables import clocks
from bvfs.catalog.transaction import Transaction
from bvfs.model import clock
from bvfs.model.ids import LIVE, NOW, ChunkId, NodeId
from bvfs.model.operations import Place
from bvfs.model.records import Content, Entry, Node, Version
from bvfs_server.db import listed
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.errors import OverQuota

CHANGES_CHANNEL = "bvfs_changes"

_HEAD = """SELECT seq, epoch, used_bytes, quota_bytes,
    CASE WHEN quota_bytes IS NULL THEN 0 ELSE used_elsewhere(tenant_id) END FROM head"""
_ANALYZE_EVERY = 16  # Changes. Looking at the tables' sizes costs as much as several rows.
_LOCK = "SELECT FROM head FOR UPDATE"
_NODES = f"SELECT {NODE_COLUMNS} FROM node WHERE id = ANY(?) AND until = {LIVE}"
_ENTRIES = f"""SELECT found.* FROM unnest(?::bytea[], ?::bytea[]) AS wanted (p, n), LATERAL (
    SELECT {ENTRY_COLUMNS} FROM entry WHERE parent = p AND name = n AND until = {LIVE} LIMIT 1
) found"""

_VERSIONS = f"""SELECT found.* FROM unnest(?::bytea[], ?::bigint[]) AS wanted (id, n), LATERAL (
    SELECT {VERSION_COLUMNS} FROM version WHERE node = id AND number = n LIMIT 1
) found"""


class TenantHead(NamedTuple):
    seq: int
    epoch: int
    used_bytes: int
    quota_bytes: int | None  # The organisation's.
    elsewhere: int = 0  # What its other spaces use of that quota.

    @property
    def used_in_all(self) -> int:
        return self.used_bytes + self.elsewhere

    def require_room(self, more: int) -> None:
        if more > 0 and self.quota_bytes is not None and self.used_in_all + more > self.quota_bytes:
            raise OverQuota(self.quota_bytes)


def head_of(session: DbSession, *, lock: bool = False) -> TenantHead:
    """With `lock`, the tenant's other writers wait until the session ends."""
    return TenantHead(*session.query(f"{_HEAD} FOR UPDATE" if lock else _HEAD)[0])


def unique_bytes(session: DbSession) -> int:
    """What the quota counts: each chunk once, at its size before compression."""
    sql = "SELECT coalesce(sum(size), 0) FROM (SELECT DISTINCT id, size FROM chunk) chunks"
    return int(session.query(sql)[0][0])


def _entries_at(places: list[tuple[NodeId, bytes]], session: DbSession) -> list[Row]:
    if len(places) == 1:  # Postgres keeps this one's plan, and makes the other's anew each time.
        return session.query(ENTRY_AT, *places[0], NOW)
    return session.query(_ENTRIES, *map(list, zip(*places, strict=True))) if places else []


Read = Callable[[DbSession], object]


class Write(Transaction):
    """A `Transaction` that holds its tenant's lock. Apply operations with `namespace.rules`."""

    def __init__(self, session: DbSession, device: bytes, reads: Iterable[Read] = ()) -> None:
        self.session = session
        self.reword: Callable[[str], str] = str  # Applied to each statement that is not batched.
        session.defer(_LOCK)
        session.expect(head_of, lambda rehearsal: Transaction(rehearsal, device), *reads)
        self.found = head_of(session)
        self.used_bytes = self.found.used_bytes
        self.named_chunks: set[ChunkId] = set()  # These need no promise any more.
        self.changed_places: set[Place] = set()
        self.changed_nodes: set[NodeId] = set()  # Those that it did not make itself.
        self._made: set[NodeId] = set()
        super().__init__(session, device)

    def reload(self) -> None:
        super().reload()
        self._absent: set[NodeId] = set()
        self._versions: dict[tuple[NodeId, int], Version] = {}

    def charge(self, size: int) -> None:
        """Count bytes that the tenant did not have before. Raises `OverQuota`."""
        self.found._replace(used_bytes=self.used_bytes).require_room(size)
        self.used_bytes += size

    def preload(self, nodes: Collection[NodeId], names: Collection[tuple[NodeId, bytes]]) -> None:
        """Fetch in two round trips what rules would ask for one by one."""
        places = [place for place in names if place not in self._entries]
        self.session.expect(partial(_entries_at, places))
        if unknown := [node for node in nodes if node not in self._nodes]:
            found = [node_of(row) for row in self.session.query(_NODES, unknown)]
            self._nodes.update((node.id, node) for node in found)
            self._absent.update(node for node in unknown if node not in self._nodes)
        known = (self._nodes[node] for node in nodes if node in self._nodes)
        if latest := {(each.id, each.version) for each in known if each.version}:
            for row in self.session.query(_VERSIONS, *map(list, zip(*latest, strict=True))):
                self._versions[row[:2]] = version_of(row)
        self._entries.update(dict.fromkeys(places))
        for row in _entries_at(places, self.session):
            self._entries[row[0], row[1]] = Entry(*row)

    def find_node(self, node: NodeId, seq: int = NOW) -> Node | None:
        return None if node in self._absent else super().find_node(node, seq)

    def add_node(self, node: Node) -> None:
        self._absent.discard(node.id)
        self._made.add(node.id)
        super().add_node(node)

    def open_entry(self, parent: NodeId, name: bytes, node: NodeId) -> None:
        self.changed_places.add((parent, name))
        super().open_entry(parent, name, node)

    def close_entry(self, entry: Entry) -> None:
        self.changed_places.add((entry.parent, entry.name))
        super().close_entry(entry)

    def flush(self) -> None:
        self.changed_nodes |= self._changed_nodes.keys() - self._made
        super().flush()

    def version(self, node: NodeId, number: int) -> Version:
        return self._versions.get((node, number)) or super().version(node, number)

    def add_version(
        self, node: Node, content: Content, author: str, supersedes: bool, source: NodeId | None
    ) -> Row:
        row = super().add_version(node, content, author, supersedes, source)
        self._versions[node.id, node.version] = version_of(row)
        return row

    def write(self, sql: str, *bindings: Any) -> None:
        if "version" in sql:  # It may erase one.
            self._versions.clear()
        self.writes += 1
        self.session.defer(self.reword(sql), *bindings)

    def write_many(self, sql: str, rows: list[Row]) -> None:
        super().write_many(self.reword(sql), rows)


@contextmanager
def writing(pool: Pool, tenant: UUID, device: bytes = b"", *reads: Read) -> Iterator[Write]:
    """On leaving, the changes, their quota use and their outbox row are durable, all or none.

    Other writers of the tenant wait meanwhile, so do not use the store inside. What `reads`
    will ask travels with the request for the lock: see `DbSession.expect`.
    """
    with pool.session(tenant) as session, writing_in(session, device, *reads) as tx:
        yield tx


@contextmanager
def writing_in(session: DbSession, device: bytes = b"", *reads: Read) -> Iterator[Write]:
    """The same, as part of a transaction that has read nothing of the tree yet."""
    tx = Write(session, device, reads)
    yield tx
    tx.end_commit()
    listed.update(session, tx.changed_places, tx.changed_nodes)
    if tx.named_chunks:
        session.defer("DELETE FROM promised WHERE id = ANY(?)", list(tx.named_chunks))
    seq = tx.head()
    if seq == tx.found.seq or seq // _ANALYZE_EVERY > tx.found.seq // _ANALYZE_EVERY:
        session.defer("CALL analyze_grown_tables()")
    if (seq, tx.used_bytes) != (tx.found.seq, tx.found.used_bytes):
        session.defer("UPDATE head SET seq = ?, used_bytes = ?", seq, tx.used_bytes)
    if seq > tx.found.seq:
        clocks.note_reading(tx, clock.read())
        add = "INSERT INTO outbox (first_seq, last_seq) VALUES (?, ?)"
        session.defer(add, tx.found.seq + 1, seq)
        session.notify(CHANGES_CHANNEL)
