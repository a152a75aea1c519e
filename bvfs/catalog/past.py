"""Queries across time: every row of a name or a node, and the rows that a span of seqs changed."""

from collections.abc import Iterator
from stat import S_IFDIR, S_IFMT, S_ISDIR

from bvfs.catalog.rows import CHANGE_COLUMNS, ENTRY_COLUMNS, PAGE_ROWS, Rows
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.records import Change, Entry

_ENTRIES = f"SELECT {ENTRY_COLUMNS} FROM entry"


def holders(rows: Rows, parent: NodeId, name: bytes, most: int = LIVE) -> list[Entry]:
    """Every entry that ever had this name, oldest first."""
    return rows.holders(parent, name, most)


def next_holder(rows: Rows, entry: Entry) -> Entry | None:
    """The entry that had this one's name after it."""
    sql = f"{_ENTRIES} WHERE parent = ? AND name = ? AND until > ? ORDER BY until LIMIT 1"
    found = rows.query(sql, entry.parent, entry.name, entry.until)
    return Entry(*found[0]) if found else None


def previous_holder(rows: Rows, entry: Entry) -> Entry | None:
    """The entry that had this one's name before it."""
    sql = f"{_ENTRIES} WHERE parent = ? AND name = ? AND until < ? ORDER BY until DESC LIMIT 1"
    found = rows.query(sql, entry.parent, entry.name, entry.until)
    return Entry(*found[0]) if found else None


def entries_in(rows: Rows, parent: NodeId) -> list[Entry]:
    """Every entry that a folder ever held, by name and then oldest first."""
    sql = f"{_ENTRIES} WHERE parent = ? ORDER BY name, until"
    return [Entry(*row) for row in rows.query(sql, parent)]


def entries_with_kinds(rows: Rows, parent: NodeId) -> Iterator[tuple[Entry, bool]]:
    """The same a page at a time, each with whether it names a folder."""
    sql = f"""SELECT {ENTRY_COLUMNS}, (SELECT mode FROM node WHERE id = e.node AND until = {LIVE})
        FROM entry e WHERE parent = ? AND (name, until) > (?, ?)
        ORDER BY name, until LIMIT {PAGE_ROWS}"""
    after = b"", 0
    while True:
        page = rows.query(sql, parent, *after)
        yield from ((Entry(*row[:-1]), S_ISDIR(row[-1] or 0)) for row in page)
        if len(page) < PAGE_ROWS:
            return
        after = page[-1][1], page[-1][4]


def folders_in(rows: Rows, parent: NodeId) -> set[NodeId]:
    """Every folder that a folder ever held."""
    sql = f"""SELECT e.node FROM entry e CROSS JOIN node n
        WHERE e.parent = ? AND n.id = e.node AND n.until = {LIVE} AND n.mode & ? = ?"""
    return {row[0] for row in rows.query(sql, parent, S_IFMT(0xFFFF), S_IFDIR)}


def entries_ever(rows: Rows, node: NodeId) -> list[Entry]:
    """Every name that a node ever had, in the order in which they ended."""
    return rows.entries_ever(node)


def last_entry(rows: Rows, node: NodeId) -> Entry | None:
    """The last of `entries_ever`."""
    found = rows.query(f"{_ENTRIES} WHERE node = ? ORDER BY until DESC LIMIT 1", node)
    return Entry(*found[0]) if found else None


def is_named_again(rows: Rows, entry: Entry) -> bool:
    """Whether its node got a name as this entry closed, or later."""
    sql = "SELECT 1 FROM entry WHERE node = ? AND until > ? AND +since >= ? LIMIT 1"
    return bool(rows.query(sql, entry.node, entry.until, entry.until))


def changed_owner(rows: Rows, node: NodeId) -> bool:
    return len(rows.query("SELECT DISTINCT uid, gid FROM node WHERE id = ?", node)) > 1


def entry_closed(rows: Rows, node: NodeId, seq: int) -> Entry | None:
    """The name that a node lost by the change at `seq`."""
    found = rows.query(f"{_ENTRIES} WHERE node = ? AND until = ?", node, seq)
    return Entry(*found[0]) if found else None


def entry_opened(rows: Rows, node: NodeId, seq: int) -> Entry | None:
    """The name that a node got by the change at `seq`."""
    opened = (Entry(*row) for row in rows.query(f"{_ENTRIES} WHERE since = ?", seq))
    return next((entry for entry in opened if entry.node == node), None)


def entries_changed(rows: Rows, seq: int) -> tuple[list[Entry], list[Entry]]:
    """Those that were closed at a seq, and those that were opened."""
    closed = rows.query(f"{_ENTRIES} WHERE until = ? AND until < {LIVE}", seq)
    opened = rows.query(f"{_ENTRIES} WHERE since = ?", seq)
    return [Entry(*row) for row in closed], [Entry(*row) for row in opened]


def nodes_changed(rows: Rows, seq: int) -> list[NodeId]:
    return [node for (node,) in rows.query("SELECT id FROM node WHERE since = ?", seq)]


def names_left(rows: Rows, upto: int) -> list[Entry]:
    """The entries closed by `upto` whose nodes went on under another name, latest first."""
    sql = f"""{_ENTRIES} WHERE until <= ? AND until < {LIVE} AND EXISTS (SELECT 1 FROM entry later
        WHERE later.node = entry.node AND later.until > entry.until) ORDER BY until DESC"""
    return [Entry(*row) for row in rows.query(sql, upto)]


def moved_folders(rows: Rows) -> list[NodeId]:
    """Those that have had more than one name."""
    sql = f"""SELECT DISTINCT node FROM entry e WHERE until < {LIVE}
        AND (SELECT 1 FROM entry WHERE node = e.node AND until > e.until LIMIT 1) = 1
        AND (SELECT mode & ? FROM node WHERE id = e.node AND until = {LIVE}) = ?"""
    return [node for (node,) in rows.query(sql, S_IFMT(0xFFFF), S_IFDIR)]


def names_changed(rows: Rows, after: int, upto: int) -> list[tuple[NodeId, bytes]]:
    """Each folder and name whose entry opened or closed in this span."""
    sql = f"""SELECT parent, name FROM entry WHERE since > ? AND since <= ?
        UNION SELECT parent, name FROM entry WHERE until > ? AND until <= ? AND until < {LIVE}"""
    return rows.query(sql, after, upto, after, upto)


def names_of_changed_nodes(rows: Rows, after: int, upto: int) -> list[tuple[NodeId, bytes]]:
    """The folders and names, at `upto`, of the nodes that changed in this span."""
    sql = """SELECT parent, name FROM entry WHERE until > ? AND +since <= ?
        AND node IN (SELECT id FROM node WHERE since > ? AND since <= ?)"""
    return rows.query(sql, upto, upto, after, upto)


def changes_between(rows: Rows, after: int, upto: int) -> Iterator[Change]:
    while after < upto and (page := rows.changes(after, min(upto - after, PAGE_ROWS))):
        yield from (change for change in page if change.seq <= upto)
        after = page[-1].seq


def changes_newest_first(rows: Rows, upto: int) -> Iterator[Change]:
    sql = f"SELECT {CHANGE_COLUMNS} FROM change WHERE seq <= ? ORDER BY seq DESC LIMIT {PAGE_ROWS}"
    while page := rows.query(sql, upto):
        yield from map(Change._make, page)
        upto = page[-1][0] - 1
