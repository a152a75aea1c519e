"""Keeping groups whole on their way to the server: where a batch may end, and what is parked."""

from collections import defaultdict

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Make, Place, Rename, Unlink
from bvfs.namespace.conflicts import grouping
from bvfs.namespace.conflicts.grouping import Grouping
from bvfs.namespace.groups import GIT
from bvfs.replica.push.queue import Parking, Pending


class GroupParking(Parking):
    """Once a change to a group is parked, the later ones are too: a branch needs its objects."""

    def __init__(self, rows: Rows) -> None:
        super().__init__()
        self._rows, self._grouping = rows, Grouping(rows)
        self._groups: dict[int, tuple[Place, ...]] = {}  # By seq.
        self._parked: dict[Place, BvfsError] = {}

    def groups_of(self, each: Pending) -> tuple[Place, ...]:
        if each.seq not in self._groups:
            found = self._grouping.of(each.seq, each.intent.operation)
            self._groups[each.seq] = tuple(filter(None, dict.fromkeys(found)))
        return self._groups[each.seq]

    def ids_by_group(self, batch: list[Pending]) -> dict[Place, tuple[int, ...]]:
        found = defaultdict(list)
        for each in batch:
            for group in self.groups_of(each):
                found[group].append(each.seq)
        return {group: tuple(ids) for group, ids in found.items()}

    def add(self, each: Pending, why: BvfsError) -> None:
        super().add(each, why)
        self.hold_back(each, why)

    def hold_back(self, each: Pending, why: BvfsError) -> None:
        """All of its groups' changes that are asked about from now on, even earlier ones."""
        self._parked.update(dict.fromkeys(self.groups_of(each), why))

    def reason(self, each: Pending) -> BvfsError | None:
        held = (self._parked.get(group) for group in self.groups_of(each))
        return super().reason(each) or next(filter(None, held), None)

    def whole_end(self, batch: list[Pending], sent: int, last: int) -> int:
        """Where to end a batch that more will follow: outside a moment, and with git unlocked."""
        locks: set[NodeId] = set()
        unlocked = sent
        for each in batch:
            op = each.intent.operation
            if isinstance(op, Unlink | Rename):
                locks.discard(op.node)
            elif isinstance(op, Make) and op.name.endswith(b".lock"):
                locks.update(op.node for _, name in self.groups_of(each) if name == GIT)
            unlocked = unlocked if locks else each.seq
        return grouping.moment_start(
            self._rows, unlocked if locks and unlocked > sent else last, sent
        )
