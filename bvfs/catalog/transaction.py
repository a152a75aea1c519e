"""Changing the tree: opening and closing rows at the next seq.

Unpacking one file changes its node five times, so rows are changed in memory and written in
batches. Any query writes the batch first, and so sees every earlier change.
"""

import errno
import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from operator import itemgetter
from stat import S_ISDIR
from typing import Any

from bvfs.catalog.nameless import Nameless
from bvfs.catalog.rows import (
    ACTIVITY_COLUMNS,
    CHANGE_COLUMNS,
    ENTRY_AT,
    ENTRY_COLUMNS,
    NODE_AT,
    NODE_COLUMNS,
    PAGE_ROWS,
    VERSION_COLUMNS,
    VERSION_NUMBERED,
    Database,
    Row,
    Rows,
    node_of,
    version_of,
)
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, NOW, ROOT, NodeId
from bvfs.model.limits import VIEW_NAME
from bvfs.model.operations import Operation, encode
from bvfs.model.records import Content, Entry, Node, Version
from bvfs.model.units import SECOND

_BATCH_CHANGES = 256
_CACHED_ROWS = 50_000
_SPARE_ROWS = 2000
_NAME = itemgetter(0)


def insert_into(table: str, columns: str) -> str:
    return f"INSERT INTO {table} ({columns}) VALUES ({', '.join('?' for _ in columns.split(','))})"


_CLOSE_NODE = f"UPDATE node SET until = ? WHERE id = ? AND until = {LIVE}"
_DROP_NODE = f"DELETE FROM node WHERE id = ? AND until = {LIVE}"
_ADD_NODE = insert_into("node", f"{NODE_COLUMNS}, until")
_CLOSE_ENTRY = f"UPDATE entry SET until = ? WHERE parent = ? AND name = ? AND until = {LIVE}"
_ADD_ENTRY = insert_into("entry", ENTRY_COLUMNS)
_ADD_VERSION = insert_into("version", VERSION_COLUMNS)
_ADD_CHANGE = insert_into("change", CHANGE_COLUMNS)
_ADD_STRETCH = insert_into("activity", ACTIVITY_COLUMNS)
_NAMES = f"""SELECT name, node FROM entry
    WHERE parent = ? AND name > ? AND name != ? AND until = {LIVE} ORDER BY name LIMIT ?"""
_CREDIT = """SELECT author, branch FROM version WHERE node = ? AND manifest = ?
    ORDER BY number DESC LIMIT 1"""
_LATEST = """SELECT c.seq, c.time, a.id, c.author, a.program, a.name, a.undoes
    FROM (SELECT seq, time, author FROM change ORDER BY seq DESC LIMIT 1) c
    LEFT JOIN activity a ON a.seq = (SELECT max(seq) FROM activity)"""
_ORDER = (
    *(_CLOSE_NODE, _DROP_NODE, _ADD_NODE, _CLOSE_ENTRY, _ADD_ENTRY),
    *(_ADD_VERSION, _ADD_CHANGE, _ADD_STRETCH),
)


def _row_of(n: Node, until: int) -> Row:
    return (
        n.id, n.since, n.inode, n.mode, n.uid, n.gid, n.links,
        n.atime // SECOND, n.atime % SECOND, n.mtime // SECOND, n.mtime % SECOND, n.ctime,
        n.size, n.allocated, n.version, n.xattrs, n.rdev, n.target, until,
    )  # fmt: skip


class Transaction(Rows):
    """A live `Node` that this returns changes in place, and only through `amend` or `revise`."""

    def __init__(self, database: Database, device: bytes) -> None:
        super().__init__(database)
        self.device = device
        self.clock_lag = 0  # A replica dates its changes by its server's clock: see `clocks`.
        self.writes = 0  # Rises with each write, so a caller can tell if a failure left any.
        self.folder_moves = 0  # Rises whenever a folder may have come to lie elsewhere.
        self.nameless: dict[NodeId, Nameless] = {}
        self.reload()

    def reload(self) -> None:
        """Forget all that is in memory, and start from what the database holds."""
        self.torn = False
        self.folder_moves += 1
        self._nodes: dict[NodeId, Node] = {}
        self._entries: dict[tuple[NodeId, bytes], Entry | None] = {}
        self._whole: set[NodeId] = set()  # Folders that have no name but those in `_entries`.
        self._changed_nodes: dict[NodeId, Node] = {}
        self._new_entries: dict[tuple[NodeId, bytes], Entry] = {}
        self._batch: defaultdict[str, list[Row]] = defaultdict(list)
        self._changes = 0
        self.branches: dict[NodeId, str] = dict(self.query("SELECT node, branch FROM fork"))
        self._parents: dict[NodeId, NodeId] = {}
        self._listed: dict[NodeId, list[tuple[bytes, NodeId]]] = {}  # Folders of one short page.
        self._rows_listed = 0  # Since that was last empty, so at least as many as it holds.
        self._sweep_above = _SPARE_ROWS
        self.has_labels = bool(self.query("SELECT 1 FROM label LIMIT 1"))
        latest = self.query(_LATEST)
        last, self.time, *by = latest[0] if latest else (0, 0)
        self._by = tuple(by)  # The activity of the last change.
        self.seq: int = last + 1  # That of the operation being applied.
        self._commit_began: int = self.seq
        self._frozen_before = self.seq
        self.last_inode: int = self.query("SELECT value FROM counter WHERE name = 'inode'")[0][0]

    def query(self, sql: str, *bindings: Any) -> list[Row]:
        if self._changes:
            self.flush()
        return list(self.database.execute(sql, bindings))

    def write(self, sql: str, *bindings: Any) -> None:
        """Run a statement on a table that is not batched."""
        self.writes += 1
        self.database.execute(sql, bindings)

    def write_many(self, sql: str, rows: list[Row]) -> None:
        self.writes += 1
        self.database.executemany(sql, rows)

    def head(self) -> int:
        return self.seq - 1

    def find_node(self, node: NodeId, seq: int = NOW) -> Node | None:
        if seq != NOW:
            return super().find_node(node, seq)
        found = self._nodes.get(node)
        if found is None:
            for row in list(self.database.execute(NODE_AT, (node, NOW))):
                found = self._nodes[node] = node_of(row)
            if found is None and node in self.nameless:
                return self.nameless[node].file
        return found

    def xattrs(self, node: Node, seq: int = NOW) -> dict[bytes, bytes]:
        if not node.xattrs:
            return {}
        nameless = self.nameless.get(node.id)
        return nameless.xattrs(node) if nameless else super().xattrs(node, seq)

    def node(self, node: NodeId, seq: int = NOW) -> Node:
        if seq == NOW and node in self._nodes:
            return self._nodes[node]
        return super().node(node, seq)

    def entry(self, parent: NodeId, name: bytes, seq: int = NOW) -> Entry | None:
        if seq != NOW:
            return super().entry(parent, name, seq)
        key = parent, name
        if key not in self._entries:
            if parent in self._whole:
                return None
            rows = list(self.database.execute(ENTRY_AT, (parent, name, NOW)))
            self._entries[key] = Entry(*rows[0]) if rows else None
        return self._entries[key]

    def version(self, node: NodeId, number: int) -> Version:
        """Reading one file does not write the batch of the others."""
        if not (self.torn or node in self._changed_nodes):
            for row in list(self.database.execute(VERSION_NUMBERED, (node, number))):
                return version_of(row)
        return super().version(node, number)

    def listing(
        self, parent: NodeId, after: bytes = b"", limit: int = PAGE_ROWS, seq: int = NOW
    ) -> list[tuple[bytes, Node]]:
        if seq != NOW:
            return super().listing(parent, after, limit, seq)
        nodes = self._nodes
        if (listed := self._listed.get(parent)) is not None:
            first = bisect_right(listed, after, key=_NAME)
            return [(name, nodes[node]) for name, node in listed[first : first + limit]]
        if parent in self._whole:  # So memory has its nodes, and only their order is asked for.
            names = self.query(_NAMES, parent, after, VIEW_NAME, limit)
            page = [(name, self.node(node)) for name, node in names]
        else:
            stored = super().listing(parent, after, limit)
            page = [(name, nodes.setdefault(n.id, n)) for name, n in stored]
        if not after and len(page) < limit:
            self._listed[parent] = [(name, node.id) for name, node in page]
            self._rows_listed += 1 + len(page)
        return page

    def parent_of(self, node: NodeId) -> NodeId | None:
        if node not in self._parents:
            if (parent := super().parent_of(node)) is None:
                return None
            self._parents[node] = parent
        return self._parents[node]

    def _branch_of(self, node: NodeId) -> str | None:
        """The name of the nearest fork that holds a node."""
        while node != ROOT:
            if node in self.branches:
                return self.branches[node]
            if (parent := self.parent_of(node)) is None:
                return None
            node = parent
        return None

    def next_inode(self) -> int:
        self.writes += 1
        self.last_inode += 1
        return self.last_inode

    def set_inode_aside(self) -> None:
        """Use up a number with no change, so that no reload gives it out again."""
        self.next_inode()
        self.store_last_inode()

    def store_last_inode(self) -> None:
        self.write("UPDATE counter SET value = ? WHERE name = 'inode'", self.last_inode)

    @contextmanager
    def numbering(self, inode: int) -> Iterator[None]:
        """The one node that is made inside this gets a number that was set aside for it."""
        last, self.last_inode = self.last_inode, inode - 1
        try:
            yield
        finally:
            self.last_inode = last

    def add_node(self, node: Node) -> None:
        self.writes += 1
        self._nodes[node.id] = self._changed_nodes[node.id] = node
        if S_ISDIR(node.mode):
            self._whole.add(node.id)

    def amend(self, node_id: NodeId) -> Node:
        """The node, to change its mode, owner or times: in place, unless its row is frozen."""
        node = self.node(node_id)
        if node.since < self._frozen_before:
            return self.revise(node_id)
        self.writes += 1
        if node_id not in self._changed_nodes:
            self._batch[_DROP_NODE].append((node_id,))
            self._changed_nodes[node_id] = node
        return node

    def revise(self, node_id: NodeId) -> Node:
        """The node, to change in any way: its row so far is closed, and stays as its past."""
        node = self.node(node_id)
        if node.since == self.seq:
            return self.amend(node_id)
        self.writes += 1
        if node_id in self._changed_nodes:
            self._batch[_ADD_NODE].append(_row_of(node, self.seq))
        else:
            self._batch[_CLOSE_NODE].append((self.seq, node_id))
            self._changed_nodes[node_id] = node
        node.since = self.seq
        return node

    def open_entry(self, parent: NodeId, name: bytes, node: NodeId) -> None:
        self.writes += 1
        key = parent, name
        self._entries[key] = self._new_entries[key] = Entry(parent, name, node, self.seq, LIVE)
        self._listed.pop(parent, None)
        if self.branches or node in self._whole:
            self._parents[node] = parent

    def close_entry(self, entry: Entry) -> None:
        self.writes += 1
        key = entry.parent, entry.name
        self._entries[key] = None
        self._parents.pop(entry.node, None)
        self._listed.pop(entry.parent, None)
        if self._new_entries.pop(key, None):
            self._batch[_ADD_ENTRY].append((*key, entry.node, entry.since, self.seq))
        else:
            self._batch[_CLOSE_ENTRY].append((self.seq, *key))

    def let_go(self, node: NodeId) -> None:
        """Call it for a deleted node whose rows are gone."""
        for cache in self._nodes, self._parents, self._listed, self.branches:
            cache.pop(node, None)
        self._whole.discard(node)

    def put_xattr(self, node: NodeId, name: bytes, value: bytes | None) -> None:
        close = f"UPDATE xattr SET until = ? WHERE node = ? AND name = ? AND until = {LIVE}"
        self.write(close, self.seq, node, name)
        if value is not None:
            add = insert_into("xattr", "node, name, until, since, value")
            self.write(add, node, name, LIVE, self.seq, value)

    def add_version(
        self, node: Node, content: Content, author: str, supersedes: bool, source: NodeId | None
    ) -> Row:
        """Make `content` the next version of a node that is being revised. Returns its row.

        It keeps the branch of `source`, and its author if that file really has had this content.
        """
        branch = None
        if self.branches:
            branch = self._branch_of(source or node.id)
            if source and (found := self.query(_CREDIT, source, content.manifest)):
                author, branch = found[0]
            self.amend(node.id)  # Asking may have written the batch, and the node's row with it.
        self.writes += 1
        node.version += 1
        node.size, node.allocated = content.size, content.allocated
        row = node.id, node.version, self.seq, self.time, author, branch, int(supersedes), *content
        self._batch[_ADD_VERSION].append(row)
        return row

    def begin(self, by: Activity) -> None:
        """Start an operation. What other activities left stays exact, for an undo to compare."""
        if by != self._by:
            self._frozen_before = self.seq

    def is_uncommitted(self, seq: int) -> bool:
        """False after `freeze` too. Until then, a change may be given to another activity."""
        return seq >= self._commit_began

    def note_reassigned(self, seq: int, latest: Activity) -> None:
        """A stretch now begins at that seq, and the last change is by `latest`."""
        self._by, self._frozen_before = latest, max(self._frozen_before, seq)

    def needs_only_memory(self, node: NodeId) -> bool:
        """Whether a next operation that revises this node is sure to leave the database alone.

        Labels and ACLs are not batched, and neither is the note of a clock that went back.
        """
        found = self._nodes.get(node)
        if found is None or found.xattrs or self.torn or self.has_labels:
            return False
        return self._changes + 1 < _BATCH_CHANGES and self.time <= time.time_ns() + self.clock_lag

    def journal(self, operation: Operation, by: Activity) -> None:
        """End the operation that is being applied."""
        self.writes += 1
        if by != self._by:
            self._by = by
            self._batch[_ADD_STRETCH].append((self.seq, by.id, by.program, by.name, by.undoes))
        row = (self.seq, self.time, by.author, self.device, operation.node, encode(operation))
        self._batch[_ADD_CHANGE].append(row)
        self.seq += 1
        self._changes += 1
        if self._changes >= _BATCH_CHANGES:
            self.flush()

    def flush(self) -> None:
        """Write the batch. If that fails, the transaction is `torn` until it is reloaded."""
        if self.torn:
            raise BvfsError(errno.EIO, "The catalog could not be written", "See `bvfs status`")
        self.torn = True
        batch = self._batch
        batch[_ADD_NODE] += [_row_of(node, LIVE) for node in self._changed_nodes.values()]
        batch[_ADD_ENTRY] += [
            (e.parent, e.name, e.node, e.since, LIVE) for e in self._new_entries.values()
        ]
        for sql in _ORDER:
            if batch.get(sql):
                self.database.executemany(sql, batch[sql])
        batch.clear()
        self._changed_nodes.clear()
        self._new_entries.clear()
        self._changes = 0
        self.torn = False

    def end_commit(self) -> None:
        """Write all that is left."""
        self.flush()
        self.freeze()

    def freeze(self) -> None:
        """Rows opened so far never change in place again."""
        if self._commit_began != self.seq:
            self.store_last_inode()
        self._commit_began = self._frozen_before = self.seq

    def trim(self, most: int = _CACHED_ROWS) -> None:
        """Bound the caches, oldest rows first. Call it between operations."""
        if self.torn:  # The database may lack what they hold, and the reload will empty them.
            return
        if len(self._nodes) + len(self._entries) > self._sweep_above:
            self._sweep()
        if self._rows_listed > most:
            self._drop_listings()  # Hard links give them more names than there are nodes.
        caches: list[dict[Any, Any]] = [self._nodes, self._entries, self._parents]
        for cache in caches:
            if len(cache) > most:
                self.flush()
                self._drop_listings()
                self._whole.clear()
                for key in list(islice(cache, len(cache) - most // 2)):
                    del cache[key]
                self._plan_sweep()

    def _sweep(self) -> None:
        """Drop deleted nodes and absent names, or the caches would fill however small the tree.

        Those that the database has yet to be told of stay.
        """
        closing = {row[1:] for row in self._batch.get(_CLOSE_ENTRY, ())}
        for key in {key for key, entry in self._entries.items() if entry is None} - closing:
            del self._entries[key]
        for node in [node.id for node in self._nodes.values() if not node.links]:
            if node not in self._changed_nodes:
                del self._nodes[node]
                self._whole.discard(node)
                self._drop_listings()  # They rely on `_nodes`.
        self._plan_sweep()

    def _plan_sweep(self) -> None:
        self._sweep_above = 2 * (len(self._nodes) + len(self._entries)) + _SPARE_ROWS

    def _drop_listings(self) -> None:
        self._listed.clear()
        self._rows_listed = 0
