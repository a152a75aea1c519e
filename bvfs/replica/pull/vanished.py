"""The nodes that the server has forgotten while this replica still had a use for them.

Pending work is settled as if they were only deleted: an edit or a link brings back its file and its
folders. They come back as new nodes, since no other catalog knows the old ones. A rename loses to
the deletion, and since no trash has that file, the user is told.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.tables import provisional, unsynced
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import NodeId
from bvfs.model.operations import (
    Link,
    Make,
    Operation,
    Place,
    Rename,
    Save,
    SetAttrs,
    Unlink,
    nodes_expected,
)
from bvfs.model.records import Content, Entry, Node
from bvfs.namespace import paths
from bvfs.namespace.conflicts.conflict_table import ConflictResolver
from bvfs.namespace.conflicts.intents import Intent, content_of, links_to_erased
from bvfs.protocol.replica_state import ReplicaState
from bvfs.replica.pull.sides import derived_id
from bvfs.replica.push.queue import Pending


class Trace(NamedTuple):
    """A node as this replica last knew it, but deleted."""

    node: Node
    entry: Entry
    xattrs: dict[bytes, bytes]
    born: int
    content: Content | None


Traces = dict[NodeId, Trace]


def traces_of(
    tx: Transaction, state: ReplicaState, waiting: list[Pending], folders: Iterable[NodeId]
) -> Traces:
    """Of all that may be missed, with the folders above. Call it before any row is dropped."""
    operations = [each.intent.operation for each in waiting]
    passed = {op.node for op in operations if isinstance(op, Make)}
    wanted = [*folders, *(node for op in operations for node in nodes_expected(op))]
    wanted += (each.intent.place[0] for each in waiting if each.intent.place)
    traces = {}
    while wanted:
        if (each := wanted.pop()) in passed or unsynced.has(tx, each):
            continue
        passed.add(each)
        tx.trim()
        names = [entry for entry in past.entries_ever(tx, each) if entry.since <= state.sent]
        if names and (node := tx.find_node(each, state.sent)):
            last = max(names, key=lambda entry: entry.until)
            xattrs = tx.xattrs(node, state.sent)
            content = content_of(tx, node)
            traces[each] = Trace(replace(node, links=0), last, xattrs, names[0].since, content)
            wanted.append(last.parent)
    return traces


def keep_folders(tx: Transaction, vanished: Traces, folders: Iterable[NodeId]) -> Iterator[NodeId]:
    """Those that this replica cannot do without stay here, deleted and unsynced. Yields them."""
    wanted, end = list(folders), tx.head()
    while wanted:
        if not (trace := vanished.get(wanted.pop())) or unsynced.has(tx, trace.node.id):
            continue
        until = min(trace.entry.until, end)
        entry = replace(trace.entry, since=min(trace.entry.since, until - 1), until=until)
        if (taken := unsynced.first_overlap(tx, entry)) == entry.since:
            entry = replace(entry, name=entry.node.hex().encode())
        elif taken:
            entry = replace(entry, until=taken)
        provisional.add_deleted_folder(tx, trace.node, min(trace.born, entry.since), entry.until)
        unsynced.add_entry(tx, entry)
        unsynced.add(tx, {entry.node: False})
        unsynced.add_hosts(tx, [entry.node, entry.parent])
        wanted.append(entry.parent)
        yield entry.node
    provisional.reload(tx)


class ResolverAfterForgetting(ConflictResolver):
    vanished: Traces
    linked: Mapping[NodeId, Trace] = {}  # Pending work gives them names. They may be erased.

    @cached_property
    def _renamed(self) -> dict[NodeId, Place]:
        """Where the device would have had the vanished nodes."""
        return {}

    def dropped(self) -> list[bytes]:
        """The paths that the device gave to nodes which nothing has brought back."""
        known = self._aliases
        lost = (place for node, place in self._renamed.items() if known.node(node) == node)
        return [
            paths.join(paths.path_of(self._tx, known.node(folder)) or b"...", name)
            for folder, name in lost
        ]

    def drop(self, op: Operation) -> None:
        """In place of settling it, since its file is erased."""
        if isinstance(op, Rename):
            self._renamed[op.node] = op.new_parent, op.new_name
        elif isinstance(op, Unlink):
            self._renamed.pop(op.node, None)

    def _settle(self, intent: Intent) -> None:
        op = intent.operation
        if op.node in self.linked and links_to_erased(self._tx, op):
            self.vanished[op.node] = self.linked[op.node]
        if isinstance(op, Rename) and op.other in self.vanished:
            self._renamed.pop(op.other, None)
            self._renamed.update({op.other: (op.parent, op.name)} if op.exchange else {})
        if (trace := self.vanished.get(op.node)) is None:
            super()._settle(intent)
        elif isinstance(op, Save) and intent.place:
            self._save(intent, op, trace.node)
        elif isinstance(op, Unlink):
            self._renamed.pop(op.node, None)
            self._unlink(intent, op, trace.node)
        elif isinstance(op, Rename):
            (self._exchange if op.exchange else self._rename)(intent, op, trace.node)
            if not intent.makes_way:  # Or else it was an editor's backup.
                self._renamed[op.node] = op.new_parent, op.new_name
        elif isinstance(op, Link) and trace.node.is_file and not trace.content:
            self._renamed[op.node] = op.parent, op.name
        elif isinstance(op, Link):
            self._make_again(op.node, (op.parent, op.name), op.time)
        elif isinstance(op, SetAttrs):
            heir = self._heir(trace.node, (trace.entry.parent, trace.entry.name))
            if heir.links and not self._is_own(self._tx.entries_of(heir.id)[0]):
                self._apply(op._replace(node=heir.id))

    def living(self, folder: NodeId, time: int) -> NodeId:
        if trace := self.vanished.get(folder):
            place = self._renamed.get(folder, (trace.entry.parent, trace.entry.name))
            self._make_again(folder, place, time)
        return super().living(self._aliases.node(folder), time)

    def _make_again(self, old: NodeId, place: Place, time: int) -> None:
        node, _, xattrs, _, content = self.vanished.pop(old)
        new = derived_id(old, self._tx.head())
        make = Make(time, new, *self._aliases.place(*place), node.mode, node.uid, node.gid)
        if not node.is_folder:
            make = make._replace(rdev=node.rdev, target=node.target, mtime=node.mtime)
        self._make(make._replace(xattrs=tuple(xattrs.items()), content=content))
        self._aliases.nodes[old] = self._aliases.node(new)

    def _content_of(self, node: Node) -> list[Content]:
        return [] if node.id in self.vanished else super()._content_of(node)

    def _xattrs_of(self, node: Node) -> dict[bytes, bytes]:
        trace = self.vanished.get(node.id)
        return trace.xattrs if trace else super()._xattrs_of(node)
