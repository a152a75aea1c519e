"""What only a replica's catalog has: rows past its cursor, which a rebase drops and makes again."""

from collections.abc import Iterator

from bvfs.catalog import past
from bvfs.catalog.replication import TABLES, TableKind
from bvfs.catalog.rewrites import AXES
from bvfs.catalog.rows import LOCATION_COLUMNS, NODE_COLUMNS, VERSION_COLUMNS, Rows
from bvfs.catalog.tables import clocks, unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, NodeId, PackId
from bvfs.model.limits import CONFLICT_MARK, CONFLICT_REFS
from bvfs.model.records import Content, Location, Node, PackState
from bvfs.model.units import SECOND

_SEQS_AT_ONCE = 5000
_CONFLICTS = f"until = {LIVE} AND instr(name, x'{CONFLICT_MARK.hex()}') > 0"
_LOST_REFS = f"until = {LIVE} AND name = x'{CONFLICT_REFS.hex()}'"
# Other vaults have no use for these, and should not pay for the index.
_TABLES = f"""
CREATE TABLE replica (state BLOB NOT NULL) STRICT;
CREATE TABLE parked (
    seq INTEGER PRIMARY KEY, errno INTEGER NOT NULL, cause TEXT NOT NULL, next_step TEXT NOT NULL
) STRICT;
CREATE INDEX entry_conflict ON entry (node) WHERE {_CONFLICTS};
"""


def add_tables(tx: Transaction) -> None:
    drop_tables(tx)
    tx.write(_TABLES)
    index_lost_refs(tx)


def index_lost_refs(tx: Transaction) -> None:
    tx.write(f"CREATE INDEX entry_lost_refs ON entry (name) WHERE {_LOST_REFS}")


def has_index_of_lost_refs(rows: Rows) -> bool:
    """A replica of 0.1.0 has none."""
    return bool(rows.query("SELECT 1 FROM sqlite_schema WHERE name = 'entry_lost_refs'"))


def drop_tables(tx: Transaction) -> None:
    tx.write("DROP TABLE IF EXISTS replica; DROP TABLE IF EXISTS parked")
    tx.write("DROP INDEX IF EXISTS entry_conflict; DROP INDEX IF EXISTS entry_lost_refs")
    unsynced.drop_tables(tx)


def state(rows: Rows) -> bytes | None:
    """None unless this is a replica."""
    if not rows.query("SELECT 1 FROM sqlite_schema WHERE name = 'replica'"):
        return None
    return bytes(rows.query("SELECT state FROM replica")[0][0])


def put_state(tx: Transaction, encoded: bytes) -> None:
    tx.write("DELETE FROM replica")
    tx.write("INSERT INTO replica (state) VALUES (?)", encoded)


def parked(rows: Rows) -> dict[int, BvfsError]:
    """Why the change at each of these seqs was not sent."""
    found = rows.query("SELECT seq, errno, cause, next_step FROM parked ORDER BY seq")
    return {seq: BvfsError(*why) for seq, *why in found}


def has_parked(rows: Rows) -> bool:
    return bool(rows.query("SELECT 1 FROM parked LIMIT 1"))


def put_parked(tx: Transaction, changes: dict[int, BvfsError]) -> None:
    sql = "INSERT OR REPLACE INTO parked (seq, errno, cause, next_step) VALUES (?, ?, ?, ?)"
    tx.write_many(sql, [(seq, e.errno, e.cause, e.next_step) for seq, e in changes.items()])


def unpark_after(tx: Transaction, seq: int) -> None:
    tx.write("DELETE FROM parked WHERE seq > ?", seq)


def drop_after(tx: Transaction, seq: int) -> None:
    """Take the tables that keep their past back to `seq`. Reload the transaction afterwards."""
    tx.flush()
    tx.write("DELETE FROM parked")
    clocks.take_back_readings(tx, seq)
    for name, table in TABLES.items():
        if table.kind is TableKind.PAST:
            tx.write(f"DELETE FROM {name} WHERE since > ?", seq)
            tx.write(f"UPDATE {name} SET until = {LIVE} WHERE until > ? AND until < {LIVE}", seq)
        elif table.kind is TableKind.ADDED and name != "page":  # A page goes by its hash alone.
            tx.write(f"DELETE FROM {name} WHERE seq > ?", seq)


def drop_servers_rows(tx: Transaction) -> None:
    """Unsynced nodes and ghosts stay. Reload the transaction afterwards."""
    own = "(SELECT node FROM unsynced UNION ALL SELECT id FROM node WHERE since = 0)"
    for name in *AXES, "setback":
        theirs = " AND ".join(f"{each} NOT IN {own}" for each in unsynced.OWNERS.get(name, ()))
        tx.write(f"DELETE FROM {name} WHERE {theirs or 'TRUE'}")


def add_deleted_folder(tx: Transaction, like: Node, since: int, until: int) -> None:
    times = (*divmod(like.atime, SECOND), *divmod(like.mtime, SECOND), like.ctime)
    add = f"""INSERT INTO node ({NODE_COLUMNS}, until)
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0, 0, 0, 0, 0, NULL, ?)"""
    for first, links, last in (since, 2, until), (until, 0, LIVE):
        tx.write(
            add, like.id, first, like.inode, like.mode, like.uid, like.gid, links, *times, last
        )


def nodes_changed(rows: Rows, after: int) -> Iterator[tuple[NodeId, int]]:
    """Each with its inode number."""
    sql = f"SELECT id, inode FROM node WHERE since > ? AND since <= ? AND +until = {LIVE}"
    for span in _spans(rows, after):
        yield from rows.query(sql, *span)


def names_changed(rows: Rows, after: int) -> Iterator[list[tuple[NodeId, bytes]]]:
    """A few at a time, and some more than once."""
    return (past.names_changed(rows, *span) for span in _spans(rows, after))


def _spans(rows: Rows, after: int) -> Iterator[tuple[int, int]]:
    return ((seq, seq + _SEQS_AT_ONCE) for seq in range(after, rows.head(), _SEQS_AT_ONCE))


def inode_of(rows: Rows, node: NodeId) -> int | None:
    found = rows.database.execute("SELECT inode FROM node WHERE id = ? LIMIT 1", (node,))
    return next((row[0] for row in list(found)), None)


def set_inode(tx: Transaction, node: NodeId, inode: int) -> None:
    tx.flush()
    tx.write("UPDATE node SET inode = ? WHERE id = ?", inode, node)


def reload(tx: Transaction) -> None:
    """Let the transaction see rows that were written behind it."""
    tx.flush()
    tx.store_last_inode()
    tx.reload()


def drop_folded_rows(tx: Transaction, nodes: set[NodeId]) -> None:
    """Pruning makes one row of several, and a pull brings only that one."""
    sql = """DELETE FROM node WHERE id = ? AND EXISTS (SELECT 1 FROM node whole
        WHERE whole.id = node.id AND whole.until > node.until AND whole.since <= node.since)"""
    tx.write_many(sql, [(node,) for node in nodes])


def drop_manifests(tx: Transaction, versions: list[tuple[NodeId, int]]) -> None:
    tx.write_many("UPDATE version SET manifest = NULL WHERE node = ? AND number = ?", versions)


def add_ghost(tx: Transaction, ghost: NodeId, like: Node, content: Content) -> None:
    """A deleted file that no change made, so that no push names it and no rebase drops it."""
    kept = (like.inode, like.mode, like.uid, like.gid)
    times = (*divmod(like.atime, SECOND), *divmod(like.mtime, SECOND), like.ctime)
    add = f"""INSERT INTO node ({NODE_COLUMNS}, until)
        VALUES (?, 0, ?, ?, ?, ?, 0, ?, ?, ?, ?, ?, ?, ?, 1, 0, 0, NULL, {LIVE})"""
    tx.write(add, ghost, *kept, *times, content.size, content.allocated)
    add = f"INSERT INTO version ({VERSION_COLUMNS}) VALUES (?, 1, 0, 0, '', NULL, 0, ?, ?, ?, ?)"
    tx.write(add, ghost, *content)


def ghosts(rows: Rows) -> list[NodeId]:
    return [row[0] for row in rows.query("SELECT id FROM node WHERE since = 0")]


def drop_ghost(tx: Transaction, ghost: NodeId) -> None:
    tx.flush()
    for table, column in ("node", "id"), ("version", "node"), ("xattr", "node"):
        tx.write(f"DELETE FROM {table} WHERE {column} = ?", ghost)
    reload(tx)


def move_spool(tx: Transaction, node: NodeId, to: NodeId) -> None:
    tx.write("UPDATE spool SET node = ? WHERE node = ?", to, node)


def replace_locations(tx: Transaction, gone: list[Location], found: list[Location]) -> None:
    """A replica remembers where the server said that chunks lie, to find them in its cache."""
    tx.write_many("DELETE FROM chunk WHERE id = ? AND pack = ?", [copy[:2] for copy in gone])
    add = "INSERT OR IGNORE INTO pack (id, state, size) VALUES (?, ?, 0)"
    tx.write_many(add, [(pack, PackState.COMMITTED.value) for pack in {c.pack for c in found}])
    add = f"INSERT OR IGNORE INTO chunk ({LOCATION_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
    tx.write_many(add, list(found))


def forget_packs(tx: Transaction, packs: list[PackId]) -> None:
    for table, column in ("chunk", "pack"), ("quarantine", "pack"), ("pack", "id"):
        tx.write_many(f"DELETE FROM {table} WHERE {column} = ?", [(pack,) for pack in packs])


def conflicts(rows: Rows) -> list[tuple[NodeId, bytes]]:
    """The folder and name of each conflict copy that nobody has renamed or deleted."""
    sql = f"SELECT parent, name FROM entry INDEXED BY entry_conflict WHERE {_CONFLICTS}"
    return rows.query(sql)


def lost_refs(rows: Rows) -> list[NodeId]:
    """What has the name of the folders in which git's refs that lost a conflict lie."""
    return [node for (node,) in rows.query(f"SELECT node FROM entry WHERE {_LOST_REFS}")]
