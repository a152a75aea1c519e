"""The rule of the operation that forgets rows.

A plan may be older than a restore, a fork or another plan, so this decides again what is needed.
"""

from bisect import bisect_left
from collections import defaultdict
from functools import cached_property

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import (
    clocks,
    counters,
    forks,
    gaps,
    journal,
    numbering,
    remains,
    snapshots,
    unsynced,
)
from bvfs.catalog.tables.journal import Tear
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.operations import (
    DropSnapshot,
    Erasure,
    Forget,
    Forgotten,
    LogNumbers,
    SetAttrs,
    SetLabel,
    SetXattr,
    Spent,
    TakeSnapshot,
    Withheld,
    decode,
)
from bvfs.model.records import Change, Entry
from bvfs.namespace import paths
from bvfs.namespace.history import replacements

_LEAVES_NO_ROW = SetAttrs | SetXattr | SetLabel | TakeSnapshot | DropSnapshot | Withheld


class Retained:
    """The moments that stay whole, besides the present: snapshots and the bases of forks.

    A fork that was deleted after `upto` counts, since it may come back from the trash.
    """

    def __init__(self, rows: Rows, upto: int) -> None:
        self._rows, self._bases = rows, forks.bases(rows, upto)
        self.forks = forks.existing(rows, upto)
        self.snapshots = {each.seq for each in snapshots.every(rows)}
        self.seqs = self.snapshots | {seq for _, seq in self._bases}

    @cached_property
    def _sorted(self) -> list[int]:
        return sorted(self.seqs)

    def shows(self, entry: Entry) -> bool:
        return bisect_left(self._sorted, entry.since) < bisect_left(self._sorted, entry.until)

    def needs(self, node: NodeId, entries: list[Entry], everywhere: bool) -> bool:
        """A merge would go wrong without a name of its base, so even `everywhere` leaves those."""
        if any(node in (fork.node, fork.origin) for fork in self.forks):
            return True
        if not everywhere:
            return any(map(self.shows, entries)) or remains.is_linked_to(self._rows, node)
        return any(
            entry.since <= seq < entry.until
            and top in paths.ancestry(self._rows, entry.parent, seq)
            for entry in entries
            for top, seq in self._bases
        )

    def may_lose(self, change: Change, horizon: int) -> bool:
        """Whether a change can go although its node stays."""
        operation = decode(change.operation)
        if isinstance(operation, Erasure | Forgotten):
            return True
        is_past = change.seq < horizon and change.seq not in self.snapshots
        return is_past and isinstance(operation, _LEAVES_NO_ROW)


def forget(tx: Transaction, op: Forget, _author: str) -> None:
    tx.flush()
    retained = Retained(tx, op.upto)
    for log in map(LogNumbers._make, op.logs):
        if tx.find_node(log.node):
            numbering.put(tx, log)
    if op.horizon:
        gaps.move_horizon(tx, min(op.horizon, tx.head()), retained.seqs)
        clocks.thin_boots(tx, op.horizon)
    lost = _drop_stubs(tx, op) + _drop_changes(tx, op, retained)
    for spent in map(Spent._make, op.nodes):
        lost += _drop_node(tx, op, retained, spent)
    # A range that began before the horizon would take later times with it.
    journal.forget(tx, lost, retained.seqs | {gaps.horizon(tx) - 1})
    for node, after in op.folds:
        remains.fold(tx, node, after)
        gaps.join(tx, node)
    counters.note_erasure(tx)


def forget_unsynced(tx: Transaction, op: Forget, cursor: int) -> None:
    """The part that concerns a replica's own nodes. The journal has nothing of them to lose."""
    tx.flush()

    def is_own(node: NodeId) -> bool:
        return unsynced.has(tx, node) and tx.node(node).since <= cursor

    op = op._replace(stubs=tuple(each for each in op.stubs if is_own(each[0])))
    retained = Retained(tx, op.upto)
    for log in map(LogNumbers._make, op.logs):
        if is_own(log.node):
            numbering.put(tx, log._replace(seq=min(log.seq, cursor)))
    _drop_stubs(tx, op)
    for spent in map(Spent._make, op.nodes):
        if is_own(spent.node):
            # The server decides whether its folders can be listed.
            is_inner = all(unsynced.has(tx, each.parent) for each in tx.entries_ever(spent.node))
            _drop_node(tx, op, retained, spent._replace(seqs=(), cuts_listing=is_inner))
            if not tx.find_node(spent.node):
                unsynced.remove(tx, spent.node)
    for node, after in op.folds:
        if is_own(node):
            remains.fold(tx, node, after)
    gaps.date_back(tx, cursor)
    counters.note_erasure(tx)


def _drop_stubs(tx: Transaction, op: Forget) -> list[int]:
    by_node, lost = defaultdict[NodeId, list[int]](list), []
    for node, number in op.stubs:
        by_node[node].append(number)
    for node, numbers in by_node.items():
        inner = remains.inner_stubs(tx, node, min(numbers), max(numbers))
        going = [number for number in numbers if number in inner]
        kind = Tear.BLURRED if going and tx.node(node).links else Tear.FILES
        for seq, following in map(inner.__getitem__, going):
            # An activity's effect needs only its last save.
            if (activity := journal.owner(tx, seq)) != journal.owner(tx, following):
                journal.tear(tx, activity, seq, Tear.SCRATCH if op.scratch else kind)
            lost.append(seq)
        remains.drop_stubs(tx, node, going)
    return lost


def _drop_changes(tx: Transaction, op: Forget, retained: Retained) -> list[int]:
    tree, horizon, lost = gaps.of_tree(tx), gaps.horizon(tx), []
    for seq in op.changes:
        for since, until in tree:
            if since < seq <= until:
                remains.drop_closed(tx, seq, since)
        if 1 < seq < tx.seq and retained.may_lose(tx.change(seq), horizon):
            lost.append(seq)
    return lost


def _tear_by(spent: Spent, *, is_blurred: bool) -> Tear:
    if spent.is_scratch:
        return Tear.SCRATCH
    return Tear.BLURRED if is_blurred else Tear.GROUP if spent.in_group else Tear.FILES


def _drop_node(tx: Transaction, op: Forget, retained: Retained, spent: Spent) -> set[int]:
    """Returns the changes that go with it: its own, and those that took its names."""
    node = spent.node
    last, entries = tx.find_node(node), past.entries_ever(tx, node)
    if last is None or last.links or last.since > op.upto or node == ROOT:
        return set()
    if remains.has_content(tx, node) or remains.has_held_names(tx, node):
        return set()
    if retained.needs(node, entries, op.everywhere):
        return set()
    seqs = {seq for seq in spent.seqs if 1 < seq < tx.seq and tx.change(seq).node == node}
    seqs.update(seq for entry in entries for seq in (entry.since, entry.until) if seq < LIVE)
    owners = {journal.owner(tx, seq): seq for seq in sorted(seqs)}
    if spent.seqs:  # An unsynced node has none, and no undo follows it.
        replacements.bridge(tx, node, entries, tx.seq)
    remains.drop_node(tx, node)
    # What one activity both made and deleted is no part of its effect, unless it met another file.
    ends = {seq for entry in entries for seq in (entry.since, entry.until)}
    if len(owners) > 1 or any(past.names_changed(tx, seq - 1, seq) for seq in ends):
        blurred = {journal.owner(tx, seq) for seq in spent.met}
        for activity, seq in owners.items():
            journal.tear(tx, activity, seq, _tear_by(spent, is_blurred=activity in blurred))
    tree = gaps.of_tree(tx)
    for entry in entries:
        if not any(since <= entry.since and entry.until <= until for since, until in tree):
            tag = gaps.LISTING if spent.cuts_listing else gaps.tag_of(entry.name)
            gaps.add(tx, entry.parent, tag, entry.since, entry.until)
    return seqs
