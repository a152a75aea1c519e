"""What each name that an activity touched held before it, and after it.

An activity is one *phase*, however others' changes lie between its own, until it comes back to
something that another has changed meanwhile. There the next phase begins.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities, activity_order
from bvfs.catalog.tables.activities import Stretch
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import (
    Forgotten,
    Link,
    Make,
    Merged,
    Operation,
    Place,
    Rename,
    Save,
    SetAttrs,
    SetLabel,
    SetXattr,
    Unlink,
    Withheld,
    decode,
    nodes_in,
    places_in,
    succession_in,
)
from bvfs.model.records import Node
from bvfs.namespace import groups
from bvfs.namespace.history import timeline, withheld
from bvfs.namespace.plans.states import NodeState
from bvfs.namespace.plans.undo.contents import Contents

TOP: Place = (ROOT, b"")  # The root has no name, but its mode can be changed.
_ON_FILES = (Make, Link, Unlink, Rename, Save, SetAttrs, SetXattr)


class Holding(NamedTuple):
    node: Node
    state: NodeState
    seq: int


Names = dict[Place, Holding | None]


@dataclass
class Phase:
    """Both sides have the same places. With a node, they have all its hard links."""

    before: Names = field(default_factory=dict)
    after: Names = field(default_factory=dict)
    successors: dict[NodeId, NodeId] = field(default_factory=dict)  # By the activity's own saves.
    nodes: set[NodeId] = field(default_factory=set)
    end: int = 0  # The seq of its last change.
    undone: set[NodeId] = field(default_factory=set)  # Earlier undos set their times on purpose.

    def goes_on_from(self, names: Names) -> bool:
        return all(
            _gist(held) == _gist(self.after[place])
            if place in self.after
            else not (held and held.node.id in self.nodes)
            for place, held in names.items()
        )

    def differences(self) -> Iterable[tuple[Place, Holding | None, Holding | None]]:
        for place, old in self.before.items():
            if _gist(old) != _gist(new := self.after[place]):
                yield place, old, new

    def add(self, before: Names, after: Names, operations: list[Operation]) -> None:
        for place, held in before.items():
            self.before.setdefault(place, held)
        self.after.update(after)
        self.nodes.update(held.node.id for held in after.values() if held)
        # A link says so only to hand a share back to an old file, which is no save.
        saves = (each for each in operations if not isinstance(each, Link))
        self.successors.update(filter(None, map(succession_in, saves)))


def _gist(held: Holding | None) -> object:
    return held and (held.node.id, held.state._replace(atime=0, mtime=0))


class Trail:
    """All that an activity did. Reading it costs in proportion to its own changes.

    Its earlier undos count as part of it. So what is left of one that was cut short, or was given
    only some paths, is just what the next takes back.
    """

    def __init__(self, rows: Rows, stretches: list[Stretch], contents: Contents) -> None:
        self._rows, self._contents = rows, contents
        self.phases = [Phase()]  # Oldest first.
        self.labels: list[tuple[int, SetLabel]] = []  # Each with its seq.
        self.merges: list[tuple[int, Merged]] = []
        earlier, undone = set(self._earlier_undos(stretches)), set[NodeId]()
        for stretch in sorted({*stretches, *earlier}):
            operations = self._read(stretch.first - 1, stretch.last)
            undone.update(each.node for each in operations if stretch in earlier)
        for phase in self.phases:
            phase.undone = undone
        self.merges = [
            (seq, merged)
            for seq, merged in self.merges
            if not any(each.first <= seq <= each.last for each in earlier)
        ]

    def _earlier_undos(self, stretches: list[Stretch]) -> Iterable[Stretch]:
        for activity in {each.by.id for each in stretches}:
            for undo in activity_order.tries_to_undo(self._rows, activity):
                if timeline.undone_by(self._rows, undo) is None:
                    yield from activities.stretches(self._rows, undo)

    def _read(self, start: int, end: int) -> list[Operation]:
        operations: list[Operation] = []
        blurred: list[Place] = []  # Files that stay had these names changed by a forgotten rename.
        for change in past.changes_between(self._rows, start, end):
            operation = decode(change.operation)
            if isinstance(operation, SetLabel):
                self.labels.append((change.seq, operation))
            elif isinstance(operation, Merged):
                self.merges.append((change.seq, operation))
            elif isinstance(operation, Forgotten):
                blurred += past.names_changed(self._rows, change.seq - 1, change.seq)
            elif isinstance(operation, Withheld):
                operations += withheld.operations_at(self._rows, change.seq, operation.time)
            elif isinstance(operation, _ON_FILES) and change.seq > 1:  # The first makes the root.
                operations.append(operation)
        places = sorted({*self._places(operations, start), *blurred})
        before, after = self._names(places, start), self._names(places, end)
        fellows = sorted({*_fellows(before), *_fellows(after)}.difference(places))
        before |= self._names(fellows, start)
        after |= self._names(fellows, end)
        if not self.phases[-1].goes_on_from(before):
            self.phases.append(Phase())
        self.phases[-1].add(before, after, operations)
        self.phases[-1].end = end
        return operations

    def _places(self, operations: list[Operation], start: int) -> list[Place]:
        places = {place for operation in operations for place in places_in(operation)}
        nodes = {node for operation in operations for node in nodes_in(operation)}
        for node in nodes - {each.node for each in operations if isinstance(each, Make)}:
            places.update((each.parent, each.name) for each in self._rows.entries_of(node, start))
        return sorted(places | {TOP} if ROOT in nodes else places)

    def _names(self, places: list[Place], seq: int) -> Names:
        names: Names = {}
        for place in places:
            node = self._rows.node(ROOT, seq) if place == TOP else self._rows.child(*place, seq)
            names[place] = Holding(node, self._contents.state(node, seq), seq) if node else None
        return names


def _fellows(names: Names) -> Iterable[Place]:
    for (folder, name), held in names.items():
        yield from fellows_of((folder, name), held.node) if held else ()


def fellows_of(place: Place, node: Node) -> list[Place]:
    """The places of the database that a file may be a part of."""
    folder, name = place
    database = groups.database_name(name) or (name if groups.may_be_database(node) else None)
    return [(folder, member) for member in groups.members(database)] if database else []
