"""Asking about many chunks or pages in one round trip."""

import time
from collections.abc import Collection

from bvfs.catalog.rows import LOCATION_COLUMNS
from bvfs.model.ids import ChunkId
from bvfs.model.limits import MIB
from bvfs.model.records import Location
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import head_of

_NEAR_BYTES, _NEAR_CHUNKS = 4 * MIB, 4000
_CHUNKS = f"SELECT {LOCATION_COLUMNS} FROM chunk"


def copies_of(session: DbSession, chunks: Collection[ChunkId]) -> dict[ChunkId, list[Location]]:
    """Unknown chunks are left out."""
    found: dict[ChunkId, list[Location]] = {}
    if chunks:
        for row in session.query(f"{_CHUNKS} WHERE id = ANY(?)", list(chunks)):
            found.setdefault(row[0], []).append(Location(*row))
    return found


def sizes_of(session: DbSession, chunks: Collection[ChunkId]) -> dict[ChunkId, int]:
    """Unknown chunks are left out."""
    return {chunk: copies[0].size for chunk, copies in copies_of(session, chunks).items()}


def neighbours(session: DbSession, copy: Location) -> list[Location]:
    """The chunks near a copy. Files are read in any order, so the stretches lie on a grid."""
    sql = f"{_CHUNKS} WHERE pack = ? AND position >= ? AND position < ? ORDER BY position LIMIT ?"
    first = copy.offset - copy.offset % _NEAR_BYTES
    found = session.query(sql, copy.pack, first, first + _NEAR_BYTES, _NEAR_CHUNKS)
    return [Location(*row) for row in found]


def sound_chunks(session: DbSession, chunks: Collection[ChunkId]) -> set[ChunkId]:
    """Those that need not be stored again. A remnant must be."""
    sql = """SELECT id FROM chunk c WHERE id = ANY(?) AND length(kept) = 0
        AND NOT EXISTS (SELECT 1 FROM quarantine q WHERE q.chunk = c.id AND q.pack = c.pack)"""
    return {row[0] for row in session.query(sql, list(chunks))} if chunks else set()


def sound_remnants(session: DbSession, chunks: Collection[ChunkId]) -> dict[ChunkId, bytes]:
    """The ranges that are left of those that were trimmed."""
    sql = """SELECT id, kept FROM chunk c WHERE id = ANY(?) AND length(kept) > 0
        AND NOT EXISTS (SELECT 1 FROM quarantine q WHERE q.chunk = c.id AND q.pack = c.pack)"""
    return dict(session.query(sql, list(chunks))) if chunks else {}


def promise(session: DbSession, chunks: Collection[ChunkId]) -> None:
    """Keep `gc` from these until an operation names them, or their time is up."""
    if not chunks:
        return
    head_of(session, lock=True)
    sql = """INSERT INTO promised (id, since) SELECT DISTINCT unnest(?::bytea[]), ?::bigint
        ON CONFLICT (id) DO UPDATE SET since = excluded.since"""
    session.query(sql, list(chunks), time.time_ns())


def whole_pages(session: DbSession, names: Collection[bytes]) -> set[bytes]:
    """Those that `gc` has not begun to take apart."""
    sql = """SELECT id FROM page p WHERE id = ANY(?)
        AND NOT EXISTS (SELECT 1 FROM unneeded u WHERE u.id = p.id)"""
    return {row[0] for row in session.query(sql, list(names))}


def pages_of(session: DbSession, names: Collection[bytes]) -> dict[bytes, bytes]:
    """Unknown pages are left out."""
    return dict(session.query("SELECT id, data FROM page WHERE id = ANY(?)", list(names)))
