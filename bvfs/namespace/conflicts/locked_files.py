"""Settling work that a device did before it had heard of another user's lock."""

from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import NodeId
from bvfs.model.operations import Link, Operation, Rename, Save, Unlink
from bvfs.model.records import Node
from bvfs.namespace.conflicts.aliases import Apply, conflict_names
from bvfs.namespace.conflicts.conflict_table import ConflictResolver
from bvfs.namespace.conflicts.intents import Aliases, Intent
from bvfs.namespace.edit_locks import OthersLocks


class ResolverBesideLocks(ConflictResolver):
    """A locked file stays as it is, and where it is. Bytes meant for it become a conflict copy."""

    def __init__(
        self, tx: Transaction, device: str, aliases: Aliases, apply: Apply, locks: OthersLocks
    ) -> None:
        super().__init__(tx, device, aliases, self._give_way)
        self._apply_freely, self._locks = apply, locks

    def _save(self, intent: Intent, op: Save, node: Node | None) -> None:
        self._saving = intent, op
        super()._save(intent, op, node)

    def _give_way(self, op: Operation) -> None:
        """The table has worked out by now which file is meant."""
        if not self._locks.against(op):
            self._apply_freely(op)
        elif isinstance(op, Save):
            self._divert(*self._saving, self._tx.node(op.node))
        elif isinstance(op, Rename) and not op.exchange and not self._locks.on(op.node):
            wanted = op.new_parent, op.new_name
            place = self.vacant(wanted, op.time, self._tx.node(op.node).mode)
            self._apply_freely(Rename(op.time, op.node, op.parent, op.name, *place))
        elif not isinstance(op, Link | Unlink | Rename):
            self._apply_freely(op)  # It is refused, and its device keeps it.

    def _free_name(self, parent: NodeId, name: bytes, time: int, mode: int) -> bytes:
        """A lock keeps its name, even while no file has that."""
        free = super()._free_name(parent, name, time, mode)
        if (parent, free) not in self._locks:
            return free
        names = conflict_names(name, self._device, time)
        while (parent, free) in self._locks or self._tx.entry(parent, free):
            free = next(names)
        return free
