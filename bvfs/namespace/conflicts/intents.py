"""What a device meant by an operation, so that it can be done to a tree that has moved on."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from blake3 import blake3

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities, forks, unsynced
from bvfs.model.ids import NodeId
from bvfs.model.operations import Link, Make, Merged, Operation, Place, Rename, Save, Unlink
from bvfs.model.packing import to_bytes
from bvfs.model.records import EMPTY, Content, Entry, Node, Version
from bvfs.namespace import groups, paths
from bvfs.namespace.history.chains import is_backup_of

T = TypeVar("T")


class Intent(NamedTuple):
    """An operation, and what its device saw. No bytes that it did not see are ever replaced."""

    operation: Operation
    saw: bytes | None = None  # The fingerprint of the file that it saves, removes or replaces.
    place: Place | None = None  # The name under which a file was saved.
    only_name: bool = False  # The node had no other name, so it is meant wherever it is now.
    makes_way: bytes | None = None  # The fingerprint of a file that leaves its name for a save.


@dataclass
class Aliases:
    """Where a device's nodes and names have gone. They hold until its next rebase."""

    nodes: dict[NodeId, NodeId] = field(default_factory=dict)
    places: dict[Place, Place] = field(default_factory=dict)

    def node(self, node: NodeId) -> NodeId:
        return _followed(self.nodes, node)

    def place(self, parent: NodeId, name: bytes) -> Place:
        return _followed(self.places, (self.node(parent), name))

    def follow(self, intent: Intent) -> Intent:
        """The intent, in the terms of the tree that it is to be carried out on."""
        if not self.nodes and not self.places:
            return intent
        op = intent.operation._replace(node=self.node(intent.operation.node))
        if isinstance(op, Make | Link | Unlink | Rename):
            parent, name = self.place(op.parent, op.name)
            op = op._replace(parent=parent, name=name)
        if isinstance(op, Rename):
            parent, name = self.place(op.new_parent, op.new_name)
            other = op.other and self.node(op.other)
            op = op._replace(new_parent=parent, new_name=name, other=other)
        if isinstance(op, Make | Save) and op.source:
            op = op._replace(source=self.node(op.source))
        elif isinstance(op, Merged) and op.updated_from:
            op = op._replace(updated_from=self.node(op.updated_from))
        if isinstance(op, Make | Link | Rename) and op.replaces:
            op = op._replace(replaces=self.node(op.replaces))
        elif isinstance(op, Unlink) and op.heir:
            op = op._replace(heir=self.node(op.heir))
        return intent._replace(operation=op, place=intent.place and self.place(*intent.place))


def _followed(aliases: dict[T, T], start: T) -> T:
    passed = set()
    while start in aliases and start not in passed:
        passed.add(start)
        start = aliases[start]
    return start


def content_of(rows: Rows, node: Node) -> Content | None:
    """None unless it is a file whose bytes are kept."""
    return rows.kept_content(node) if node.is_file else None


def links_to_erased(rows: Rows, op: Operation) -> bool:
    """Whether it names a deleted file whose bytes are gone, which is as good as forgotten."""
    node = rows.find_node(op.node) if isinstance(op, Link) else None
    return bool(node and not node.links and rows.kept_content(node) is None)


def fingerprint(content: Content | None) -> bytes | None:
    # Version numbers would not do: two devices count differently once either has saved in vain.
    return None if content is None else blake3(content.manifest).digest(16)


def merged_fingerprint(rows: Rows, op: Merged, seq: int) -> bytes | None:
    """Of the tree that a merge took its changes from. It has no forks or unsynced nodes."""
    top = rows.find_node(op.updated_from or op.node, seq)
    if top is None:
        return None
    marks, others = blake3(), forks.nodes(rows)

    def skip(_path: bytes, node: Node, _seq: int) -> bool:
        return node.id in others or (rows.has_unsynced and unsynced.has(rows, node.id))

    for path, node in paths.walk(rows, top, seq, skip):
        marks.update(to_bytes((path, node.mode, node.target, fingerprint(content_of(rows, node)))))
    return marks.digest(16)


def intent_of(rows: Rows, seq: int, op: Operation) -> Intent:
    """The intent of the change at `seq`, from the rows of the device that made it."""
    if isinstance(op, Make) and op.content is None:
        # A new file travels with its first version, so nobody sees it empty. But a version that
        # another activity wrote must stay that activity's, or it could not be shown or undone.
        first = rows.version(op.node, 1) if rows.node(op.node).version else None
        is_own = first and activities.at(rows, first.seq).id == activities.at(rows, seq).id
        if first and is_own and not _is_with_log(rows, op, first):
            return Intent(op._replace(content=first.content))
    elif isinstance(op, Save):
        base = rows.version(op.node, op.base).content if op.base else EMPTY
        names = rows.entries_of(op.node, seq)
        return Intent(op, fingerprint(base), (names[0].parent, names[0].name) if names else None)
    elif isinstance(op, Unlink | Rename):
        node = rows.node(op.node, seq - 1)
        leaves = node.is_file and _makes_way(rows, seq, op)
        makes_way = fingerprint(content_of(rows, node)) if leaves else None
        lost = op.node if isinstance(op, Unlink) else op.other
        saw = fingerprint(content_of(rows, rows.node(lost, seq - 1))) if lost else None
        return Intent(op, saw, None, node.is_folder or node.links == 1, makes_way)
    return Intent(op)


def _is_with_log(rows: Rows, op: Make, first: Version) -> bool:
    """A database and its log must not run ahead of each other."""
    if op.name.endswith(groups.LOGS):
        return True
    logs = (rows.child(op.parent, op.name + ending, first.seq) for ending in groups.LOGS)
    return groups.may_be_database(first) and any(logs)


def _makes_way(rows: Rows, seq: int, op: Unlink | Rename) -> bool:
    """As git does by deleting a file, and vim by renaming it to a backup."""
    left = Entry(op.parent, op.name, op.node, 0, seq)
    if isinstance(op, Rename):
        backup = Entry(op.new_parent, op.new_name, op.node, seq, 0)
        thrown_away = not rows.node(op.node).links
        kept_aside = is_backup_of(backup, left)
        if op.exchange or op.new_parent != op.parent or not (thrown_away or kept_aside):
            return False
    follower = past.next_holder(rows, left)
    if follower is None or follower.node == op.node or not rows.node(follower.node).is_file:
        return False
    return isinstance(op, Rename) or rows.find_node(follower.node, follower.since - 1) is None
