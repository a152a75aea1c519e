"""Where chunks lie, the packs that hold them, and the pages of long manifests.

A standby pack waits in the outbox, in case the older copies of its chunks prove to be bad.
"""

from bvfs.catalog.rows import LOCATION_COLUMNS, Rows
from bvfs.catalog.tables import counters
from bvfs.catalog.transaction import Transaction
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Location, PackState

_LOCATE = f"SELECT {LOCATION_COLUMNS} FROM chunk WHERE id = ?"
_OLDER = f"""SELECT {LOCATION_COLUMNS} FROM chunk c
    WHERE id IN (SELECT id FROM chunk WHERE pack = ?1) AND pack <> ?1
    AND (SELECT state FROM pack WHERE id = c.pack) = '{PackState.COMMITTED}'"""


def locate(rows: Rows, chunk: ChunkId) -> list[Location]:
    # Chunk rows are never batched, so asking the database directly spares a flush.
    return [Location(*row) for row in rows.database.execute(_LOCATE, (chunk,))]


def in_pack(rows: Rows, pack: PackId) -> list[Location]:
    sql = f"SELECT {LOCATION_COLUMNS} FROM chunk WHERE pack = ? ORDER BY position"
    return [Location(*row) for row in rows.query(sql, pack)]


def extent(rows: Rows, pack: PackId, first: int, last: int) -> tuple[int, int] | None:
    """The bytes of a pack that hold the chunks which start from `first` up to `last`."""
    sql = (
        "SELECT min(position), max(position + length) FROM chunk"
        " WHERE pack = ? AND position >= ? AND position < ?"
    )
    ((start, end),) = rows.query(sql, pack, first, last)
    return None if start is None else (start, end)


def add_chunks(tx: Transaction, locations: list[Location]) -> None:
    """Record chunks whose bytes are durable, in packs that are being written."""
    packs = {location.pack for location in locations}
    # Packs come and go between changes, so a seq could not tell a backup which are new.
    serial = counters.advance(tx, counters.SERIAL)
    add_pack = """INSERT INTO pack (id, state, size, serial) VALUES (?, ?, 0, ?)
        ON CONFLICT DO NOTHING"""
    tx.write_many(add_pack, [(pack, PackState.WRITING.value, serial) for pack in packs])
    add = f"INSERT INTO chunk ({LOCATION_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
    tx.write_many(add, list(locations))


def packs_in_state(rows: Rows, state: PackState) -> list[PackId]:
    return [row[0] for row in rows.query("SELECT id FROM pack WHERE state = ?", state.value)]


def mark_stored(tx: Transaction, pack: PackId, size: int, filled: int | None = None) -> None:
    """`filled` is where its last chunk ends, if that one's row may have gone since the upload."""
    sql = """UPDATE pack SET state = ?, size = ?, filled = coalesce(
            ?, (SELECT max(position + length) FROM chunk WHERE chunk.pack = pack.id), 0)
        WHERE id = ? AND state = ?"""
    tx.write(sql, PackState.COMMITTED.value, size, filled, pack, PackState.WRITING.value)


def find_page(rows: Rows, page_id: bytes) -> bytes | None:
    found = rows.query("SELECT data FROM page WHERE id = ?", page_id)
    return bytes(found[0][0]) if found else None


def page(rows: Rows, page_id: bytes) -> bytes:
    if (data := find_page(rows, page_id)) is None:
        raise Damaged(f"Manifest page {page_id.hex()} is missing from the catalog")
    return data


def add_pages(tx: Transaction, pages: dict[bytes, bytes]) -> None:
    sql = "INSERT INTO page (id, seq, data) VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
    tx.write_many(sql, [(name, tx.seq, data) for name, data in pages.items()])


def older_copies(rows: Rows, pack: PackId) -> list[Location]:
    """The store's copies of the chunks in this standby pack."""
    return [Location(*row) for row in rows.query(_OLDER, pack)]


def dismiss_standby(tx: Transaction, pack: PackId, names: list[ChunkId]) -> None:
    """Drop these from a pack that is not yet stored. No backup names it, so this is no erasure."""
    sql = """DELETE FROM chunk WHERE id = ?1 AND pack = ?2
        AND EXISTS (SELECT 1 FROM chunk WHERE id = ?1 AND pack <> ?2)"""
    keys = [(name, pack) for name in names]
    tx.write_many(sql, keys)
    tx.write_many("DELETE FROM quarantine WHERE chunk = ? AND pack = ?", keys)


def forget_standby_pack(tx: Transaction, pack: PackId) -> None:
    """For one that never reached the store, and has no chunks left."""
    tx.write("DELETE FROM pack WHERE id = ?", pack)
