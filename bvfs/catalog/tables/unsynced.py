"""A replica's record of the nodes that stay on it, and of the chunks that only it may have.

A node is unsynced for life, and only synced folders hold synced nodes. A *host* is a synced folder
that has held an unsynced node.
"""

from collections.abc import Iterable
from stat import S_IFDIR, S_IFMT
from typing import NamedTuple

from bvfs.catalog.rows import ENTRY_COLUMNS, PAGE_ROWS, Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, ChunkId, NodeId, PackId
from bvfs.model.records import Entry, PackState

_TABLES = """
CREATE TABLE unsynced (node BLOB PRIMARY KEY, is_index INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE TABLE unsynced_host (node BLOB PRIMARY KEY) STRICT, WITHOUT ROWID;
CREATE TABLE unsynced_chunk (id BLOB PRIMARY KEY, is_here INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE INDEX unsynced_borrowed ON unsynced_chunk (id) WHERE is_here = 0;
CREATE TABLE unsynced_progress (
    sorted INTEGER NOT NULL, carried INTEGER NOT NULL, erased INTEGER NOT NULL
) STRICT;
"""
# For each table, the columns by which a row is an unsynced node's.
OWNERS = {
    "node": ("id",),
    "twin": ("node", "origin"),
    **dict.fromkeys(("entry", "xattr", "label", "version", "purged"), ("node",)),
}
_IS_FOLDER = f"n.mode & {S_IFMT(0xFFFF)} = {S_IFDIR}"
_ENTRIES = f"""SELECT {ENTRY_COLUMNS} FROM entry e
    WHERE (SELECT 1 FROM unsynced u WHERE u.node = e.node) AND parent = ?"""


class UnsyncedProgress(NamedTuple):
    sorted: int  # It is decided which of the nodes made up to this seq are unsynced.
    carried: int  # Up to this seq, unsynced nodes have rows but no operations in the journal.
    erased: int  # Whether chunks are recorded that erasing may have left unused.


def add_tables(tx: Transaction) -> None:
    """All earlier work stays synced, since some of it may have been sent."""
    tx.write(_TABLES)
    tx.write("INSERT INTO unsynced_progress VALUES (?, 0, 0)", tx.head())


def has_tables(rows: Rows) -> bool:
    return bool(rows.query("SELECT 1 FROM sqlite_schema WHERE name = 'unsynced'"))


def drop_tables(tx: Transaction) -> None:
    for table in "unsynced", "unsynced_host", "unsynced_chunk", "unsynced_progress":
        tx.write(f"DROP TABLE IF EXISTS {table}")


def standing(rows: Rows) -> UnsyncedProgress:
    return UnsyncedProgress(*rows.query("SELECT sorted, carried, erased FROM unsynced_progress")[0])


def put_standing(tx: Transaction, new: UnsyncedProgress) -> None:
    tx.write("UPDATE unsynced_progress SET sorted = ?, carried = ?, erased = ?", *new)


def _finds(rows: Rows, sql: str, *bindings: object) -> bool:
    # These tables are never batched, so asking the database directly spares a flush.
    return bool(list(rows.database.execute(sql, bindings)))


def has_any(rows: Rows) -> bool:
    return _finds(rows, "SELECT 1 FROM unsynced LIMIT 1")


def has(rows: Rows, node: NodeId | None) -> bool:
    return _finds(rows, "SELECT 1 FROM unsynced WHERE node = ?", node)


def is_index(rows: Rows, node: NodeId) -> bool:
    """Whether it was made as the `-shm` of a database."""
    return _finds(rows, "SELECT 1 FROM unsynced WHERE node = ? AND is_index", node)


def has_index_like(rows: Rows, start: bytes) -> bool:
    """Whether the id of one begins with these bytes."""
    sql = "SELECT 1 FROM unsynced WHERE node >= ? AND node <= ? AND is_index"
    return _finds(rows, sql, start, start.ljust(16, b"\xff"))


def is_host(rows: Rows, node: NodeId) -> bool:
    return _finds(rows, "SELECT 1 FROM unsynced_host WHERE node = ?", node)


def add(tx: Transaction, nodes: dict[NodeId, bool]) -> None:
    """Each with `is_index`."""
    tx.write_many("INSERT OR IGNORE INTO unsynced VALUES (?, ?)", list(nodes.items()))


def remove(tx: Transaction, node: NodeId) -> None:
    """Call it once the node is forgotten."""
    for table in "unsynced", "unsynced_host":
        tx.write(f"DELETE FROM {table} WHERE node = ?", node)


def add_hosts(tx: Transaction, folders: Iterable[NodeId]) -> None:
    tx.write_many("INSERT OR IGNORE INTO unsynced_host VALUES (?)", [(each,) for each in folders])


def hosts(rows: Rows) -> list[NodeId]:
    return [node for (node,) in rows.query("SELECT node FROM unsynced_host")]


def entries_in(rows: Rows, folder: NodeId, after: int = LIVE - 1) -> list[Entry]:
    """Those of unsynced nodes that last beyond this seq."""
    return [Entry(*row) for row in rows.query(f"{_ENTRIES} AND until > ?", folder, after)]


def entries_named(rows: Rows, folder: NodeId, name: bytes, after: int) -> list[Entry]:
    sql = f"{_ENTRIES} AND name = ? AND until > ?"
    return [Entry(*row) for row in rows.query(sql, folder, name, after)]


def first_overlap(rows: Rows, entry: Entry) -> int | None:
    """The first seq of its span at which another entry has its name."""
    sql = """SELECT since FROM entry WHERE parent = ? AND name = ? AND until > ?
        ORDER BY until LIMIT 1"""
    found = rows.query(sql, entry.parent, entry.name, entry.since)
    return max(found[0][0], entry.since) if found and found[0][0] < entry.until else None


def add_entry(tx: Transaction, e: Entry) -> None:
    sql = f"INSERT INTO entry ({ENTRY_COLUMNS}) VALUES (?, ?, ?, ?, ?)"
    tx.write(sql, e.parent, e.name, e.node, e.since, e.until)


def drop_entry(tx: Transaction, e: Entry) -> None:
    sql = "DELETE FROM entry WHERE parent = ? AND name = ? AND until = ?"
    tx.write(sql, e.parent, e.name, e.until)


def count_subfolders(tx: Transaction, folders: Iterable[NodeId]) -> None:
    """Correct the folders' link counts in place. Reload the transaction afterwards."""
    tx.flush()
    sql = f"""UPDATE node SET links = 2 + (SELECT count(*) FROM entry e CROSS JOIN node n
            WHERE e.parent = ?1 AND e.until = {LIVE} AND n.id = e.node AND n.until = {LIVE}
            AND {_IS_FOLDER})
        WHERE id = ?1 AND until = {LIVE} AND links > 0"""
    tx.write_many(sql, [(folder,) for folder in folders])


def changes_after(rows: Rows, seq: int) -> int:
    sql = "SELECT count(*) FROM change c CROSS JOIN unsynced u WHERE seq > ? AND u.node = c.node"
    return int(rows.query(sql, seq)[0][0])


def totals(rows: Rows) -> tuple[int, int]:
    """How many unsynced files and links there are now, and their bytes."""
    sql = f"""SELECT count(*), coalesce(sum(n.size), 0) FROM unsynced u CROSS JOIN node n
        WHERE n.id = u.node AND n.until = {LIVE} AND n.links > 0 AND NOT {_IS_FOLDER}"""
    [(files, size)] = rows.query(sql)
    return files, size


def manifests_after(rows: Rows, node: NodeId) -> tuple[list[bytes], NodeId | None]:
    """Those of the retained versions of one page of nodes, and the node to go on after."""
    page = rows.query(
        f"SELECT node FROM unsynced WHERE node > ? ORDER BY 1 LIMIT {PAGE_ROWS}", node
    )
    if not page:
        return [], None
    sql = """SELECT v.manifest FROM unsynced u CROSS JOIN version v
        WHERE u.node > ? AND u.node <= ? AND v.node = u.node AND v.manifest IS NOT NULL"""
    return [manifest for (manifest,) in rows.query(sql, node, page[-1][0])], page[-1][0]


def add_chunks(tx: Transaction, chunks: Iterable[ChunkId]) -> None:
    """Of one that is here as a remnant, the new use may need more."""
    sql = """INSERT INTO unsynced_chunk VALUES (?1, 0) ON CONFLICT DO UPDATE SET is_here = 0
        WHERE EXISTS (SELECT 1 FROM chunk WHERE chunk.id = ?1 AND length(kept) > 0)"""
    tx.write_many(sql, [(chunk,) for chunk in chunks])


def all_chunks(rows: Rows) -> set[ChunkId]:
    return {chunk for (chunk,) in rows.query("SELECT id FROM unsynced_chunk")}


def drop_chunks(tx: Transaction, chunks: Iterable[ChunkId]) -> None:
    tx.write_many("DELETE FROM unsynced_chunk WHERE id = ?", [(chunk,) for chunk in chunks])


def borrowed(rows: Rows, most: int = LIVE) -> list[ChunkId]:
    """The chunks that are not yet known to lie in the outbox."""
    sql = "SELECT id FROM unsynced_chunk WHERE is_here = 0 LIMIT ?"
    return [chunk for (chunk,) in rows.query(sql, most)]


def mark_here(tx: Transaction, chunks: Iterable[ChunkId]) -> None:
    sql = "UPDATE unsynced_chunk SET is_here = 1 WHERE id = ?"
    tx.write_many(sql, [(chunk,) for chunk in chunks])


def share_of(rows: Rows, pack: PackId) -> float:
    """How much of a pack's bytes unsynced versions need."""
    sql = """SELECT coalesce(sum(length * (id IN (SELECT id FROM unsynced_chunk))), 0),
        coalesce(sum(length), 1) FROM chunk WHERE pack = ?"""
    [(needed, whole)] = rows.query(sql, pack)
    return float(needed / max(whole, 1))


def chunks_in(rows: Rows, pack: PackId) -> list[ChunkId]:
    sql = """SELECT c.id FROM chunk c CROSS JOIN unsynced_chunk u
        WHERE c.pack = ? AND u.id = c.id ORDER BY c.position"""
    return [chunk for (chunk,) in rows.query(sql, pack)]


def packs(rows: Rows) -> set[PackId]:
    """Those in the outbox that hold any of the chunks."""
    sql = """SELECT id FROM pack p WHERE state = ? AND EXISTS (
        SELECT 1 FROM chunk c CROSS JOIN unsynced_chunk u WHERE c.pack = p.id AND u.id = c.id)"""
    return {pack for (pack,) in rows.query(sql, PackState.WRITING.value)}
