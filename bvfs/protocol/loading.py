"""Putting the server's rows into a replica, whose inode numbers are its own."""

from collections.abc import Callable, Iterator

from bvfs.catalog import past, rewrites
from bvfs.catalog.replication import Batch, apply_batch
from bvfs.catalog.rows import Database, Row
from bvfs.catalog.spill import DiskMap
from bvfs.catalog.tables import counters, gaps, journal, provisional, remains
from bvfs.catalog.tables.journal import Tear
from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import Activity
from bvfs.model.ids import ROOT, ROOT_INODE, NodeId
from bvfs.model.operations import Erase, Forget, Make, Operation, Spent, decode
from bvfs.namespace.history import replacements
from bvfs.namespace.rules import tree_rules
from bvfs.protocol.replica_state import ReplicaState


class Loader:
    """A node keeps its inode number, even if its rows were dropped: `inodes` has those."""

    def __init__(self, tx: Transaction, state: ReplicaState, inodes: DiskMap[NodeId, int]) -> None:
        self._tx, self._inodes = tx, inodes
        self._top, self._owner = state.top, state.owner
        self._is_view = state.is_view
        self._erased: list[tuple[NodeId, int]] = []
        self._spent: list[Spent] = []
        self._has_dropped = False
        tx.last_inode = max(tx.last_inode, ROOT_INODE)

    def load(self, batch: Batch, put: Callable[[Database, Batch], None] = apply_batch) -> None:
        if batch.table == "node":
            batch = batch._replace(rows=list(self._made_local(batch)))
        elif batch.table == "change":
            self._erased += erased_in(batch)
            self._spent += forgotten_in(batch)
        elif batch.table == rewrites.DROPPED:
            put, self._has_dropped = rewrites.drop, True
            for node in {node for kind, node, _, _ in batch.rows if kind == "node"}:
                if inode := provisional.inode_of(self._tx, node):
                    self._inodes[node] = inode
        self._tx.writes += 1
        put(self._tx.database, batch)

    def finish(self) -> None:
        if self._erased and self._is_view:  # The tree's own `Erase` may spare some, so rows come.
            provisional.drop_manifests(self._tx, self._erased)
        elif self._erased:
            provisional.drop_folded_rows(self._tx, {node for node, _ in self._erased})
        if self._erased or self._spent or self._has_dropped:
            counters.note_erasure(self._tx)
        provisional.reload(self._tx)
        if self._spent:
            _forget_in_view(self._tx, self._spent)

    def apply(self, operation: Operation, by: Activity) -> None:
        """Like `rules.apply`, for a change that is made again."""
        tx = self._tx
        inode = self._inodes.get(operation.node) if isinstance(operation, Make) else None
        if inode is None:
            return tree_rules.apply(tx, operation, by)
        with tx.numbering(inode):
            tree_rules.apply(tx, operation, by)

    def _made_local(self, nodes: Batch) -> Iterator[Row]:
        node, inode, uid, gid = map(nodes.columns.index, ("id", "inode", "uid", "gid"))
        for row in map(list, nodes.rows):
            row[inode] = self._inode(row[node])
            if self._owner and row[uid] != self._owner[0]:
                row[uid], row[gid] = self._owner
            yield tuple(row)

    def _inode(self, node: NodeId) -> int:
        inode = ROOT_INODE if node == self._top else self._inodes.get(node)
        if inode is None:
            inode = provisional.inode_of(self._tx, node) or self._tx.next_inode()
            self._inodes[node] = inode
        return inode


def erased_in(changes: Batch) -> Iterator[tuple[NodeId, int]]:
    """The versions that a batch of the journal asks to erase."""
    node, operation = map(changes.columns.index, ("node", "operation"))
    for row in changes.rows:
        if row[node] == ROOT and isinstance(op := decode(row[operation]), Erase):
            yield from op.versions


def forgotten_in(changes: Batch) -> Iterator[Spent]:
    """Only a guest's journal names them. The tree's has its rows told by `catalog.rewrites`."""
    node, operation = map(changes.columns.index, ("node", "operation"))
    for row in changes.rows:
        if row[node] == ROOT and isinstance(op := decode(row[operation]), Forget):
            yield from map(Spent._make, op.nodes)


def _forget_in_view(tx: Transaction, nodes: list[Spent]) -> None:
    """The server no longer knows which of the changes below the view's floor were theirs."""
    head, horizon = tx.head(), gaps.horizon(tx)
    changes = {spent.node: set(spent.seqs) for spent in nodes}
    for seq, node in journal.nodes_changed(tx, horizon, head):
        if node in changes:
            changes[node].add(seq)
    for node, _, is_scratch, cuts_listing, *_ in nodes:
        # A view does not say which of its other nodes this one met.
        kind = Tear.SCRATCH if is_scratch else Tear.BLURRED
        for entry in past.entries_ever(tx, node):
            tag = gaps.LISTING if cuts_listing else gaps.tag_of(entry.name)
            gaps.add(tx, entry.parent, tag, entry.since, min(entry.until, head))
        for seq in sorted(seq for seq in changes[node] if horizon < seq <= head):
            journal.tear(tx, journal.owner(tx, seq), seq, kind)
            journal.blank(tx, seq)
    for spent in nodes:
        replacements.bridge(tx, spent.node, past.entries_ever(tx, spent.node), head)
        remains.drop_node(tx, spent.node)
    gaps.date_back(tx, head)
    provisional.reload(tx)
