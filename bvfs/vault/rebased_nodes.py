"""What rebases have done to nodes' ids since some moment, for a call that waited meanwhile."""

from bvfs.model.ids import NodeId


class RebasedNodes:
    """A link in a chain, of which the vault keeps only the last, and each waiting call its own."""

    __slots__ = ("_moved", "later")

    def __init__(self) -> None:
        self._moved: dict[NodeId, NodeId] = {}
        self.later: RebasedNodes | None = None  # None until a rebase comes.

    def add(self, moved: dict[NodeId, NodeId]) -> "RebasedNodes":
        """Returns the new last link."""
        self._moved, self.later = moved, RebasedNodes()
        return self.later

    def follow(self, node: NodeId) -> NodeId:
        link = self
        while link.later:
            node, link = link._moved.get(node, node), link.later
        return node
