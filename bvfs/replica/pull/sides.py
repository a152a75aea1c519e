"""A group as one side has it, and the operations that make the tree show such a side."""

from collections.abc import Callable, Iterable, Iterator
from stat import S_IMODE
from typing import NamedTuple

from blake3 import blake3

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NOW, NodeId
from bvfs.model.operations import Link, Operation, Place, Save, SetAttrs, Unlink
from bvfs.model.records import Content, Node
from bvfs.namespace import paths
from bvfs.namespace.plans.states import NodeState, make, same_kind, state_of


class GroupMember(NamedTuple):
    node: NodeId
    state: NodeState

    def holding(self, content: Content) -> "GroupMember":
        return self._replace(state=self.state._replace(content=content))


GroupSide = dict[bytes, GroupMember]  # By the path from the folder that holds the group.


def side_of(rows: Rows, folder: NodeId, names: Iterable[bytes], seq: int = NOW) -> GroupSide:
    """All at and below these names, but for files that were pruned."""
    return {
        paths.join(name, path): GroupMember(node.id, state_of(rows, node, seq))
        for name in names
        if (top := rows.child(folder, name, seq))
        for path, node in paths.walk(rows, top, seq)
        if not node.is_file or rows.kept_content(node)
    }


def are_alike(one: GroupMember | None, other: GroupMember | None) -> bool:
    """Whether both are absent, or hold the same."""
    if one is None or other is None:
        return one is other
    first, second = one.state.content, other.state.content
    return same_kind(one.state, other.state) and (
        not (first and second) or first.same_bytes(second) or not (first.size or second.size)
    )


def derived_id(node: NodeId, seq: int) -> NodeId:
    """Not random: a step of a catalog must do the same each time that it runs."""
    return node[:9] + blake3(node + b"side %d" % seq).digest(7)


class SideWriter:
    """Of one folder. `rows` show each operation as soon as `apply` has returned."""

    def __init__(
        self, rows: Rows, apply: Callable[[Operation], None], folder: NodeId, time: int
    ) -> None:
        self._rows, self._apply, self._folder, self._time = rows, apply, folder, time

    def conform(self, present: GroupSide, wanted: GroupSide) -> dict[NodeId, NodeId]:
        """Add in the order of `wanted`, and then remove. Returns the nodes that stand for its."""
        stand_ins = {member.node: self.put(path, member) for path, member in wanted.items()}
        for path in sorted(present.keys() - wanted.keys(), reverse=True):
            if place := self._place(path):
                self._remove(place)
        return {old: new for old, new in stand_ins.items() if old != new}

    def put(self, path: bytes, member: GroupMember) -> NodeId:
        """Its folder must be there. It keeps its id, unless that has gone to another use."""
        rows, time, state = self._rows, self._time, member.state
        place = self._place(path)
        assert place
        node = rows.child(*place)
        if node and not same_kind(node, state):
            self._remove(place)
            node = None
        if node is None:
            known = rows.find_node(member.node)
            if known and not known.links and self._holds(known, state):
                self._apply(Link(time, known.id, *place))
                return known.id
            new = derived_id(member.node, rows.head()) if known else member.node
            self._apply(make(time, new, *place, state))
            return new
        if state.content and not self._holds(node, state):
            self._apply(Save(time, node.id, node.version, state.content, state.mtime))
        if node.mode != state.mode:
            self._apply(SetAttrs(time, node.id, S_IMODE(state.mode)))
        return node.id

    def _holds(self, node: Node, state: NodeState) -> bool:
        if not (node.is_file and state.content):
            return same_kind(node, state)
        content = self._rows.kept_content(node)
        return content is not None and content.same_bytes(state.content)

    def _place(self, path: bytes) -> Place | None:
        *way, name = path.split(b"/")
        folder = self._folder
        for part in way:
            if (entry := self._rows.entry(folder, part)) is None:
                return None
            folder = entry.node
        return folder, name

    def _remove(self, place: Place) -> None:
        for removal in removals(self._rows, place, self._time):
            self._apply(removal)


def removals(rows: Rows, place: Place, time: int, seq: int = NOW) -> Iterator[Unlink]:
    """Of a name and all below it, from the bottom up."""
    if top := rows.child(*place, seq):
        found = dict(paths.walk(rows, top, seq))
        for path, node in reversed(found.items()):
            folder, _, name = path.rpartition(b"/")
            yield Unlink(time, node.id, *((found[folder].id, name) if path else place))
