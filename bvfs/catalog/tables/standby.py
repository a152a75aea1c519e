"""Chunks that wait in the outbox, in case their older copies in the store prove to be bad."""

from bvfs.catalog.rows import LOCATION_COLUMNS, Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Location, PackState

_OLDER = f"""SELECT {LOCATION_COLUMNS} FROM chunk c
    WHERE id IN (SELECT id FROM chunk WHERE pack = ?1) AND pack <> ?1
    AND (SELECT state FROM pack WHERE id = c.pack) = '{PackState.COMMITTED}'"""


def older_copies(rows: Rows, pack: PackId) -> list[Location]:
    """The store's copies of the chunks in this pack."""
    return [Location(*row) for row in rows.query(_OLDER, pack)]


def dismiss(tx: Transaction, pack: PackId, names: list[ChunkId]) -> None:
    """Drop these from a pack that is not yet stored. No backup names it, so this is no erasure."""
    sql = """DELETE FROM chunk WHERE id = ?1 AND pack = ?2
        AND EXISTS (SELECT 1 FROM chunk WHERE id = ?1 AND pack <> ?2)"""
    keys = [(name, pack) for name in names]
    tx.write_many(sql, keys)
    tx.write_many("DELETE FROM quarantine WHERE chunk = ? AND pack = ?", keys)


def forget_pack(tx: Transaction, pack: PackId) -> None:
    """For one that never reached the store, and has no chunks left."""
    tx.write("DELETE FROM pack WHERE id = ?", pack)
