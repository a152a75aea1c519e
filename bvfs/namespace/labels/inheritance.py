"""Labels follow the name, as history does: a node that replaces another takes over its labels.

A save may free the name before it fills it. So a labelled node that leaves a name records a
vacancy, and whatever takes that name next is its heir. A vault with no labels never comes here.
"""

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import labels
from bvfs.catalog.tables.labels import Label
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import NOW, NodeId
from bvfs.model.labels import LabelKind
from bvfs.model.operations import Link, Make, Operation, Purge, Rename, Unlink
from bvfs.model.records import Entry
from bvfs.model.units import MINUTE
from bvfs.namespace import paths
from bvfs.namespace.history.chains import is_backup_of

_SAVE_TAKES = MINUTE  # At most, from renaming a file out of the way to deleting it.
_ID_BYTES = 16


def follow(tx: Transaction, op: Operation) -> None:
    """Pass labels on, after an operation's rule has run."""
    if isinstance(op, Make):
        _fill_vacancy(tx, op.parent, op.name, op.node)
    elif isinstance(op, Link):
        _linked(tx, op)
    elif isinstance(op, Unlink):
        _unlinked(tx, op)
    elif isinstance(op, Rename) and op.other != op.node:
        _renamed(tx, op)
    elif isinstance(op, Purge):
        for node in op.nodes:
            if (found := tx.find_node(node)) and not found.links:
                labels.clear(tx, node)


def _linked(tx: Transaction, op: Link) -> None:
    """A deleted node that has nothing to inherit comes back with what it last had."""
    tx.flush()
    labels.clear(tx, op.node, LabelKind.VACANCY)
    is_heir = _fill_vacancy(tx, op.parent, op.name, op.node)
    if not is_heir and not tx.node(op.node, tx.seq - 1).links:
        for last in past.entries_ever(tx, op.node)[-2:-1]:
            _adopt(tx, op.node, labels.of_node(tx, op.node, last.until - 1))


def _unlinked(tx: Transaction, op: Unlink) -> None:
    if entry := _name_lost(tx, op.node):
        origin = _stepped_aside_from(tx, entry, tx.time)
        holder = origin and tx.entry(origin.parent, origin.name)
        if holder and _can_inherit(tx, op.node, holder.node):
            _hand_over(tx, op.node, holder.node)
        else:
            _leave_vacancy(tx, entry)


def _renamed(tx: Transaction, op: Rename) -> None:
    if op.other is None:
        _fill_vacancy(tx, op.new_parent, op.new_name, op.node)
    elif not op.exchange and (replaced := _name_lost(tx, op.other)):
        if _is_gone(tx, replaced):
            _hand_over(tx, op.other, op.node)
        else:  # It lives on under a hard link.
            _adopt(tx, op.node, labels.of_node(tx, op.other))
    if entry := _name_lost(tx, op.node):
        labels.clear(tx, op.node, LabelKind.VACANCY)
        _leave_vacancy(tx, entry)


def _name_lost(tx: Transaction, node: NodeId) -> Entry | None:
    """The entry that this operation closed. None if the node has no labels, and no link to it."""
    if not labels.of_node(tx, node) and not labels.named(tx, LabelKind.LINK, node):
        return None
    tx.flush()  # A query writes the batch only between operations.
    return past.entry_closed(tx, node, tx.seq)


def _leave_vacancy(tx: Transaction, entry: Entry) -> None:
    if _is_gone(tx, entry):
        folder = entry.parent + (paths.path_of(tx, entry.parent) or b"")
        labels.put(tx, entry.node, LabelKind.VACANCY, entry.name, folder)


def _fill_vacancy(tx: Transaction, parent: NodeId, name: bytes, node: NodeId) -> bool:
    """One in this folder, or in an earlier folder of its path. False if there is none."""
    vacancies = labels.named(tx, LabelKind.VACANCY, name)
    path = paths.path_of(tx, parent) if vacancies else None
    for old, _, _, folder in reversed(vacancies):
        is_here = folder[:_ID_BYTES] == parent or folder[_ID_BYTES:] == path
        if is_here and _can_inherit(tx, old, node):
            _hand_over(tx, old, node)
            return True
    return False


def successor(rows: Rows, node: NodeId, seq: int = NOW, *, by_save: bool = False) -> NodeId:
    """The node that saves had put in this one's place by `seq`; or else this one.

    With `by_save`, a name that stood empty for longer than a save takes has no heir.
    """
    passed = set()
    while node not in passed:
        passed.add(node)
        names = [entry for entry in past.entries_ever(rows, node) if entry.since <= seq]
        if len(names) > 1 and _was_set_aside(rows, names[-2], names[-1], seq):
            names.pop()
        heir = past.next_holder(rows, names[-1]) if names and names[-1].until <= seq else None
        if heir and heir.since <= seq and _can_inherit(rows, node, heir.node):
            if by_save and _stood_empty(rows, names[-1], heir):
                break
            node = heir.node
    return node


def _stood_empty(rows: Rows, left: Entry, taken: Entry) -> bool:
    return abs(rows.change(taken.since).time - rows.change(left.until).time) > _SAVE_TAKES


def _was_set_aside(rows: Rows, origin: Entry, entry: Entry, seq: int) -> bool:
    if entry.until > seq or is_backup_of(entry, origin):
        return is_backup_of(entry, origin)
    # Otherwise a file that came from a temporary name, and was soon replaced, would pass for one.
    held = [rows.entry(each.parent, each.name, entry.until) is not None for each in (origin, entry)]
    time = rows.change(entry.until).time
    return held == [True, False] and _stepped_aside_from(rows, entry, time) == origin


def _stepped_aside_from(rows: Rows, entry: Entry, time: int) -> Entry | None:
    """The name in the same folder that a file, now deleted, had until a moment before."""
    node = rows.node(entry.node)
    origin = past.entry_closed(rows, entry.node, entry.since)
    if origin is None or origin.parent != entry.parent or node.links or node.is_folder:
        return None
    return origin if abs(time - rows.change(entry.since).time) <= _SAVE_TAKES else None


def _is_gone(rows: Rows, entry: Entry) -> bool:
    """Whether the node of a closed entry is deleted, or no more than an editor's backup."""
    return all(is_backup_of(name, entry) for name in rows.entries_of(entry.node))


def _can_inherit(rows: Rows, old: NodeId, new: NodeId) -> bool:
    return old != new and rows.node(old).is_folder == rows.node(new).is_folder


def _hand_over(tx: Transaction, old: NodeId, new: NodeId) -> None:
    _adopt(tx, new, labels.of_node(tx, old))
    labels.clear(tx, old)
    for source, _, _, relation in labels.named(tx, LabelKind.LINK, old):
        labels.put(tx, source, LabelKind.LINK, old, None)
        _adopt(tx, source, [Label(source, LabelKind.LINK, new, relation)])


def _adopt(tx: Transaction, node: NodeId, inherited: list[Label]) -> None:
    """What the node says itself stands."""
    for _, kind, name, value in inherited:
        is_passed_on = kind != LabelKind.VACANCY and (kind, name) != (LabelKind.LINK, node)
        if is_passed_on and labels.value(tx, node, kind, name) is None:
            labels.put(tx, node, kind, name, value)
