"""Which names and nodes a rebase leaves looking different. Most of what it rewrites does not."""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from operator import attrgetter
from stat import S_ISREG
from typing import TypeVar

from bvfs.catalog.replication import Batch
from bvfs.catalog.spill.disk_map import DiskMap
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import NodeId
from bvfs.model.operations import Operation, Place, nodes_in, places_in
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.records import Node

T = TypeVar("T")
_SHOWN = [field.name for field in fields(Node) if field.name not in ("id", "since")]
_shown = attrgetter(*_SHOWN)


class Appearance:
    """Note each name and node before it first changes."""

    def __init__(self, tx: Transaction) -> None:
        self._tx = tx
        self._holders = DiskMap[Place, int | None]()
        self._nodes = DiskMap[NodeId, bytes | None]()

    def note(self, places: Iterable[Place] = (), nodes: Iterable[NodeId] = ()) -> None:
        """Call it between operations."""
        self._note(self._trimming(places), self._trimming(nodes))

    def _note(self, places: Iterable[Place], nodes: Iterable[NodeId]) -> None:
        for place in places:
            if place not in self._holders:
                self._holders[place] = self._holder(place)
        for node in nodes:
            if node not in self._nodes:
                self._nodes[node] = self._look(node)

    def note_batch(self, batch: Batch) -> None:
        if batch.table == "entry":
            parent, name = map(batch.columns.index, ("parent", "name"))
            self.note(places=((row[parent], row[name]) for row in batch.rows))
        elif batch.table == "node":
            node = batch.columns.index("id")
            self.note(nodes=(row[node] for row in batch.rows))

    def note_operation(self, op: Operation) -> None:
        places = places_in(op)
        self._note(places, nodes_in(op) + [parent for parent, _ in places])

    def changed(self) -> tuple[set[Place], set[NodeId]]:
        holders, looks = self._trimming(self._holders.items()), self._trimming(self._nodes.items())
        places = {place for place, was in holders if self._holder(place) != was}
        nodes = {node for node, was in looks if was and self._look(node) != was}
        return places, nodes | {parent for parent, _ in places}

    def old_sizes(self, nodes: Iterable[NodeId]) -> dict[int, int]:
        """The size that each file among these had, by the inode number that it had."""
        packed = filter(None, map(self._nodes.get, nodes))
        looks = (dict(zip(_SHOWN, from_bytes(look), strict=True)) for look in packed)
        return {look["inode"]: look["size"] for look in looks if S_ISREG(look["mode"])}

    def _trimming(self, items: Iterable[T]) -> Iterator[T]:
        """A rebase is one step, so nothing else bounds the transaction's caches meanwhile."""
        for item in items:
            self._tx.trim()
            yield item

    def _holder(self, place: Place) -> int | None:
        entry = self._tx.entry(*place)
        return self._tx.node(entry.node).inode if entry else None

    def _look(self, node: NodeId) -> bytes | None:
        """Packed, since a long queue has many nodes."""
        found = self._tx.find_node(node)
        return None if found is None else to_bytes(_shown(found))
