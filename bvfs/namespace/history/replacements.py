"""The files that took one another's place, each put there by the activity that removed the last.

Undo follows a file this way. Forgetting one of them must neither cut the line nor draw a new one.
"""

from collections.abc import Iterator

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import heirs, journal
from bvfs.catalog.tables.heirs import Heir
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.records import Entry
from bvfs.namespace.history.chains import is_backup_name

_NONE = Heir()


def saved_as(rows: Rows, node: NodeId, seq: int) -> Iterator[NodeId]:
    """While a node is deleted, the one made after `seq` that the same activity put in its place."""
    seen = {node}
    while (heir := _heir(rows, node, seen)).node:
        if heir.born <= seq or rows.find_node(heir.node, seq):
            return
        seen.add(node := heir.node)
        yield node


def bridge(tx: Transaction, node: NodeId, entries: list[Entry], seq: int) -> None:
    """Call it just before a node's rows go. The files before it are told what came after it."""
    earlier = heirs.leading_to(tx, node)
    for old in filter(None, (past.previous_holder(tx, entry) for entry in entries)):
        if old.node != node and old in _last_names(tx.entries_ever(old.node)):
            earlier[old.node, old.until] = _saved_over(tx, old)
    for ending, heir in earlier.items():
        if heir.node == node:
            later = _heir(tx, node, {node})
            heir = Heir(later.node, min(heir.born, later.born, *(each.since for each in entries)))
        heirs.put(tx, ending, heir, seq)


def _heir(rows: Rows, node: NodeId, seen: set[NodeId]) -> Heir:
    names = past.entries_ever(rows, node)
    if not names or names[-1].until == LIVE:
        return _NONE
    found = (_saved_over(rows, entry) for entry in _last_names(names))
    return next((each for each in found if each != _NONE and each.node not in seen), _NONE)


def _last_names(names: list[Entry]) -> list[Entry]:
    """The last, and the one before it if an editor set the file aside."""
    was_set_aside = names[1:] and is_backup_name(names[-1].name, names[-2].name)
    return names[-2 if was_set_aside else -1 :]


def _saved_over(rows: Rows, entry: Entry) -> Heir:
    if known := heirs.find(rows, (entry.node, entry.until)):
        return known
    taken = past.next_holder(rows, entry)
    if taken and journal.owner(rows, entry.until) == journal.owner(rows, taken.since):
        return Heir(taken.node)
    return _NONE
