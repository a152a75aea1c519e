"""The present with an undo's changes laid over it. It reads only what it is asked for."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from bvfs.catalog.rows import Rows
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Place
from bvfs.model.records import Node
from bvfs.namespace import paths
from bvfs.namespace.plans.states import NodeState
from bvfs.namespace.plans.undo.contents import Contents
from bvfs.namespace.plans.undo.phases import TOP


class UndoDraft:
    """`holders` and `states` have what was changed, and `found` what those places really hold."""

    def __init__(self, rows: Rows, contents: Contents) -> None:
        self.rows, self.contents, self.seq = rows, contents, rows.head()
        self.holders: dict[Place, NodeId | None] = {}
        self.found: dict[Place, NodeId | None] = {TOP: ROOT}
        self.states: dict[NodeId, NodeState] = {}
        self.revived: dict[NodeId, int] = {}  # Each with the seq that it comes back from.
        self.rewritten: set[NodeId] = set()  # Those that give a path other bytes.
        self._places: dict[NodeId, list[Place]] = {ROOT: [TOP]}
        self._given: defaultdict[NodeId, set[bytes]] = defaultdict(set)
        self._real: dict[NodeId, tuple[Node, NodeState] | None] = {}

    def holder(self, place: Place) -> NodeId | None:
        if place not in self.found:
            entry = self.rows.entry(*place, self.seq)
            self.found[place] = entry.node if entry else None
        return self.holders.get(place, self.found[place])

    def places(self, node: NodeId) -> list[Place]:
        if node not in self._places:
            entries = self.rows.entries_of(node, self.seq)
            self._places[node] = sorted((entry.parent, entry.name) for entry in entries)
            self.found.update(dict.fromkeys(self._places[node], node))
        return self._places[node]

    def names_in(self, folder: NodeId) -> Iterator[bytes]:
        yield from (name for name in self._given[folder] if self.holders[folder, name])
        for name, _ in paths.children(self.rows, folder, self.seq):
            if (folder, name) not in self.holders:
                yield name

    def real(self, node: NodeId) -> tuple[Node, NodeState] | None:
        """As the catalog has it, even if it is deleted. None for one that the undo makes."""
        if node not in self._real:
            row = self.rows.find_node(node, self.seq)
            self._real[node] = (row, self.contents.state(row, self.seq)) if row else None
        return self._real[node]

    def get(self, node: NodeId) -> tuple[Node, NodeState]:
        found = self.real(node) or self.real(ROOT)
        assert found
        if (state := self.states.get(node)) is None:
            return found
        size = state.content.size if state.content else 0
        return replace(found[0], id=node, mode=state.mode, size=size), state

    def path(self, place: Place) -> bytes:
        names = []
        while place != TOP:
            names.append(place[1])
            place = self.places(place[0])[0]
        return b"/" + b"/".join(reversed(names))

    def put(self, place: Place, node: NodeId | None) -> None:
        if old := self.holder(place):
            self.places(old).remove(place)
        if node:
            self.places(node).append(place)
            self._given[place[0]].add(place[1])
        self.holders[place] = node
