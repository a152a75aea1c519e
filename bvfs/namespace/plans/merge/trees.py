"""The three trees of a merge, in memory."""

from collections.abc import Iterator
from dataclasses import dataclass

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.records import Node
from bvfs.namespace import paths
from bvfs.namespace.plans.states import NodeState, state_of
from bvfs.namespace.scratch import Skip

Slot = tuple[NodeId, bytes]  # A folder, and a name in it.


@dataclass(eq=False, slots=True)
class MergeItem:
    """One name of one node."""

    path: bytes
    parent: "MergeItem | None"
    name: bytes
    node: Node
    state: NodeState


class MergeTree:
    """A folder at a seq, without what `skip` leaves out.

    If `skipped_at` is given, what is skipped is taken from that seq instead.
    """

    def __init__(
        self, rows: Rows, top: NodeId, seq: int, skip: Skip, skipped_at: int | None = None
    ) -> None:
        self._rows, self._skip, self._skipped_at = rows, skip, skipped_at
        self.seq = seq
        node = rows.node(top, seq)
        self.top = MergeItem(b"", None, b"", node, state_of(rows, node, seq))
        self.items = [self.top]  # A folder comes before its contents.
        self.at: dict[Slot, MergeItem] = {}
        self.named: dict[NodeId, list[MergeItem]] = {top: [self.top]}
        self.hidden: list[tuple[MergeItem, bytes]] = []  # Each skipped name, and its folder.
        todo = [(self.top, False)]
        while todo:
            folder, in_skipped = todo.pop()
            for name, node, at, skipped in self._children(folder, in_skipped):
                item = MergeItem(
                    paths.join(folder.path, name), folder, name, node, state_of(rows, node, at)
                )
                self.items.append(item)
                self.at[folder.node.id, name] = item
                self.named.setdefault(node.id, []).append(item)
                if node.is_folder:
                    todo.append((item, skipped))

    def _children(
        self, folder: MergeItem, in_skipped: bool
    ) -> Iterator[tuple[bytes, Node, int, bool]]:
        def is_skipped(name: bytes, node: Node, seq: int) -> bool:
            return in_skipped or self._skip(paths.join(folder.path, name), node, seq)

        if not in_skipped:
            for name, node in paths.children(self._rows, folder.node.id, self.seq):
                if is_skipped(name, node, self.seq):
                    self.hidden.append((folder, name))
                else:
                    yield name, node, self.seq, False
        if (seq := self._skipped_at) is not None:
            for name, node in paths.children(self._rows, folder.node.id, seq):
                if is_skipped(name, node, seq) and (folder.node.id, name) not in self.at:
                    yield name, node, seq, True
