"""Reading the tree, now or at any seq. No method leaves a cursor open."""

import errno
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

from bvfs.model.errors import Damaged, Gone, PlainError
from bvfs.model.ids import LIVE, NOW, NodeId
from bvfs.model.limits import VIEW_NAME
from bvfs.model.records import EMPTY, Change, Content, Entry, Node, Version
from bvfs.model.units import SECOND

Row = tuple[Any, ...]
NODE_COLUMNS = (
    "id, since, inode, mode, uid, gid, links, atime_s, atime_ns, mtime_s, mtime_ns, ctime, "
    "size, allocated, version, xattrs, rdev, target"
)
LOCATION_COLUMNS = "id, pack, position, length, size, codec, cipher, kept"
ENTRY_COLUMNS = "parent, name, node, since, until"
VERSION_COLUMNS = (
    "node, number, seq, time, author, branch, supersedes, manifest, size, allocated, digest"
)
ACTIVITY_COLUMNS = "seq, id, program, name, undoes"
CHANGE_COLUMNS = "seq, time, author, device, node, operation"

NODE_AT = f"SELECT {NODE_COLUMNS} FROM node WHERE id = ? AND until > ? ORDER BY until LIMIT 1"
ENTRY_AT = f"""SELECT {ENTRY_COLUMNS} FROM entry WHERE parent = ? AND name = ? AND until > ?
    ORDER BY until LIMIT 1"""
_LISTING = f"""SELECT e.name, n.{NODE_COLUMNS.replace(", ", ", n.")}
    FROM entry e CROSS JOIN node n
    WHERE e.parent = ? AND e.name > ? AND e.name != ? AND n.id = e.node"""
_LISTING_NOW = f"{_LISTING} AND e.until = {LIVE} AND n.until = {LIVE} ORDER BY e.name LIMIT ?"
_LISTING_AT = f"""{_LISTING} AND e.since <= ? AND e.until > ?
    AND n.until = (SELECT min(until) FROM node WHERE id = e.node AND until > ?)
    ORDER BY e.name LIMIT ?"""
VERSION_NUMBERED = f"SELECT {VERSION_COLUMNS} FROM version WHERE node = ? AND number = ?"
_NEXT_VERSION = f"""SELECT {VERSION_COLUMNS} FROM version WHERE node = ? AND number > ?
    ORDER BY number LIMIT 1"""
PAGE_ROWS = 1000


class Database(Protocol):
    """The little that the catalog's SQL needs of an engine."""

    def execute(self, statements: str, bindings: Sequence[Any] = ..., /) -> Iterable[Row]: ...

    def executemany(self, statements: str, rows: Iterable[Sequence[Any]], /) -> object: ...


def node_of(row: Row) -> Node:
    atime, mtime = row[7] * SECOND + row[8], row[9] * SECOND + row[10]
    return Node(*row[:7], atime, mtime, *row[11:])  # type: ignore[call-arg]


def version_of(row: Row) -> Version:
    content = None if row[7] is None else Content(*row[7:])
    return Version._make((*row[:6], bool(row[6]), row[8], content, row[10]))


def require_content(version: Version) -> Content:
    if version.content is None:
        raise PlainError(
            errno.ENODATA,
            "This version was pruned",
            "Pick another",
            hint="Pick another from `bvfs log`",
        )
    return version.content


class Rows:
    has_unsynced = False  # True for the transaction of an open replica, which has those tables.
    gaps_met: dict[NodeId, Gone] | None = None  # See `gaps.passing_over`.

    def __init__(self, database: Database) -> None:
        self.database = database

    def query(self, sql: str, *bindings: Any) -> list[Row]:
        return list(self.database.execute(sql, bindings))

    def steady(self) -> AbstractContextManager[None]:
        """Read one commit throughout. Rows that lie in a transaction already do."""
        return nullcontext()

    def head(self) -> int:
        """The seq of the latest change."""
        return int(self.query("SELECT coalesce(max(seq), 0) FROM change")[0][0])

    def changes(self, after: int, limit: int = PAGE_ROWS) -> list[Change]:
        sql = f"SELECT {CHANGE_COLUMNS} FROM change WHERE seq > ? ORDER BY seq LIMIT ?"
        return [Change(*row) for row in self.query(sql, after, limit)]

    def change(self, seq: int) -> Change:
        """In a forgotten range, it is the one row of that range, which has the last seq.

        If a new replica still lacks it, a later one, which is not that device's either.
        """
        return self.changes(seq - 1, 1)[0]

    def find_node(self, node: NodeId, seq: int = NOW) -> Node | None:
        """The node as it was at `seq`, even if deleted by then; None if it was not yet made."""
        rows = self.query(NODE_AT, node, seq)
        return node_of(rows[0]) if rows and rows[0][1] <= seq else None

    def node(self, node: NodeId, seq: int = NOW) -> Node:
        found = self.find_node(node, seq)
        if found is None:
            if not self.query(NODE_AT, node, 0) and self.query("SELECT 1 FROM gap LIMIT 1"):
                raise Gone(
                    "This file is gone: it was pruned",
                    "Pick another",
                    hint="Pick another from `bvfs log`",
                )
            raise Damaged(f"Node {node.hex()} is missing from the catalog")
        return found

    def numbered(self, inode: int) -> Node | None:
        """The node that has this inode number, even if it is deleted."""
        sql = f"SELECT {NODE_COLUMNS} FROM node WHERE inode = ? AND until = {LIVE}"
        return next(map(node_of, self.query(sql, inode)), None)

    def entry(self, parent: NodeId, name: bytes, seq: int = NOW) -> Entry | None:
        rows = self.query(ENTRY_AT, parent, name, seq)
        return Entry(*rows[0]) if rows and rows[0][3] <= seq else None

    def child(self, parent: NodeId, name: bytes, seq: int = NOW) -> Node | None:
        entry = self.entry(parent, name, seq)
        return self.node(entry.node, seq) if entry else None

    def entries_of(self, node: NodeId, seq: int = NOW) -> list[Entry]:
        """The names that a node had at `seq`."""
        sql = f"SELECT {ENTRY_COLUMNS} FROM entry WHERE node = ? AND until > ? AND since <= ?"
        return [Entry(*row) for row in self.query(sql, node, seq, seq)]

    def holders(self, parent: NodeId, name: bytes, most: int = LIVE) -> list[Entry]:
        sql = f"""SELECT {ENTRY_COLUMNS} FROM entry WHERE parent = ? AND name = ?
            ORDER BY until LIMIT ?"""
        return [Entry(*row) for row in self.query(sql, parent, name, most)]

    def entries_ever(self, node: NodeId) -> list[Entry]:
        sql = f"SELECT {ENTRY_COLUMNS} FROM entry WHERE node = ? ORDER BY until"
        return [Entry(*row) for row in self.query(sql, node)]

    def parent_of(self, node: NodeId) -> NodeId | None:
        """A folder that holds the node now."""
        return next((entry.parent for entry in self.entries_of(node)), None)

    def listing(
        self, parent: NodeId, after: bytes = b"", limit: int = PAGE_ROWS, seq: int = NOW
    ) -> list[tuple[bytes, Node]]:
        """One page of a folder, in the order of its names. It leaves out the root's `.bvfs`."""
        if seq == NOW:
            rows = self.query(_LISTING_NOW, parent, after, VIEW_NAME, limit)
        else:
            rows = self.query(_LISTING_AT, parent, after, VIEW_NAME, seq, seq, seq, limit)
        return [(row[0], node_of(row[1:])) for row in rows]

    def names_ever(self, parent: NodeId, after: bytes) -> list[bytes]:
        """One page of the names that a folder has or had, in order."""
        sql = "SELECT DISTINCT name FROM entry WHERE parent = ? AND name > ? ORDER BY name LIMIT ?"
        return [name for (name,) in self.query(sql, parent, after, PAGE_ROWS)]

    def has_entries(self, parent: NodeId) -> bool:
        sql = f"SELECT 1 FROM entry WHERE parent = ? AND until = {LIVE} LIMIT 1"
        return bool(self.query(sql, parent))

    def xattrs(self, node: Node, seq: int = NOW) -> dict[bytes, bytes]:
        if not node.xattrs:
            return {}
        sql = "SELECT name, value FROM xattr WHERE node = ? AND until > ? AND since <= ?"
        return dict(self.query(sql, node.id, seq, seq))

    def version(self, node: NodeId, number: int) -> Version:
        rows = self.query(VERSION_NUMBERED, node, number)
        if not rows:
            self.node(node)
            later = [version_of(row) for row in self.query(_NEXT_VERSION, node, number)]
            if later and later[0].content is None:  # Of a run of stubs, only the ends stay.
                return later[0]._replace(number=number)
            raise Damaged(f"Version {number} of node {node.hex()} is missing from the catalog")
        return version_of(rows[0])

    def versions(self, node: NodeId) -> list[Version]:
        sql = f"SELECT {VERSION_COLUMNS} FROM version WHERE node = ? ORDER BY number"
        return [version_of(row) for row in self.query(sql, node)]

    def kept_content(self, node: Node) -> Content | None:
        """Like `content`, but None if it was pruned."""
        return self.version(node.id, node.version).content if node.version else EMPTY

    def content(self, node: Node) -> Content:
        """The bytes that this row of a file refers to."""
        return require_content(self.version(node.id, node.version)) if node.version else EMPTY
