"""On which side of the border between synced and unsynced nodes an operation falls."""

from enum import Enum, auto
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import unsynced
from bvfs.model.ids import NodeId
from bvfs.model.labels import LabelKind
from bvfs.model.operations import (
    Fork,
    Link,
    Make,
    Merged,
    Operation,
    Purge,
    Rename,
    Save,
    SetLabel,
    Twins,
    Unlink,
    Withheld,
    content_in,
    loses_content,
    nodes_expected,
    succession_in,
    without_succession,
)


class Reach(Enum):
    SYNCED = auto()
    UNSYNCED = auto()
    ACROSS = auto()  # The server would have to know an unsynced node. A rebase takes it apart.


def side_of(rows: Rows, op: Operation) -> Reach:
    if isinstance(op, Withheld):
        return Reach.UNSYNCED
    if isinstance(op, Purge):
        return Reach.UNSYNCED if op.nodes and unsynced.has(rows, op.nodes[0]) else Reach.SYNCED
    if unsynced.has(rows, op.node) and not isinstance(op, Fork | Merged | Twins):
        displaces = isinstance(op, Rename) and op.other and not unsynced.has(rows, op.other)
        return Reach.ACROSS if displaces else Reach.UNSYNCED
    return Reach.ACROSS if any(unsynced.has(rows, node) for node in needs(op)) else Reach.SYNCED


def needs(op: Operation) -> list[NodeId]:
    """The nodes that the server must have for it."""
    if isinstance(op, Make | Link | Rename | Fork | Merged):
        return nodes_expected(op)
    if isinstance(op, SetLabel) and op.kind == LabelKind.LINK:
        return [op.name]
    return [op.node] if isinstance(op, Twins) else []


def for_server(rows: Rows, op: Operation) -> Operation:
    """A synced operation, without the unsynced nodes that it only mentions."""
    if isinstance(op, Twins):
        known = (pair for pair in op.twins if not any(unsynced.has(rows, each) for each in pair))
        return op._replace(twins=tuple(known))
    if isinstance(op, Make | Save) and op.source and unsynced.has(rows, op.source):
        op = op._replace(source=None)
    succession = succession_in(op)
    if succession and any(unsynced.has(rows, node) for node in succession):
        return without_succession(op)
    return op


class UnsyncedRun(NamedTuple):
    """Unsynced changes that are to share one seq. It ends before a version would be hidden."""

    made: set[NodeId]
    saved: set[NodeId]

    def can_take(self, op: Operation) -> bool:
        lost = loses_content(op)
        return lost not in self.saved and (isinstance(op, Save) or lost not in self.made)

    def take(self, op: Operation) -> None:
        if isinstance(op, Make | Link):
            self.made.add(op.node)
        if content_in(op) or isinstance(op, Unlink):
            self.saved.add(op.node)
