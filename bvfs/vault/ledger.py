"""The open transaction: whether a change is admitted, and what the next commit owes."""

from collections.abc import Callable, Collection
from typing import TypeVarTuple

import trio

from bvfs.catalog.sqlite.connection import Catalog
from bvfs.catalog.tables import garbage
from bvfs.catalog.transaction import Transaction
from bvfs.model.operations import Operation
from bvfs.namespace.rules import tree_rules
from bvfs.vault.back_pressure import BackPressure
from bvfs.vault.disk_space import CHANGE_BYTES, Space
from bvfs.vault.gate import Gate
from bvfs.vault.health import Health

Args = TypeVarTuple("Args")


class Ledger:
    def __init__(self, catalog: Catalog, space: Space) -> None:
        self.catalog, self.rows, self.space = catalog, catalog.tx, space
        self.health = Health(catalog.path, space, self.wake)
        self.gate, self.pace = Gate(), BackPressure()
        self.work = trio.Event()  # Set when the commit loop has something to do.
        self.refers_to_chunks = False  # Whether a step may name chunks that are not yet synced.
        self.after_commit: list[Callable[[], None]] = []  # Run in a thread, once that is durable.
        self.newly_used: set[bytes] | None = None  # Chunks and pages, while garbage is collected.

    def admit(self, size: int = CHANGE_BYTES, *, erasing: bool = False) -> None:
        """Raise unless a change that stores `size` bytes can be kept. Deleting asks for 0."""
        self.health.raise_if_unfit(freeing=not size)
        if size:
            self.space.claim(size)
        else:
            self.space.claim_deletion(erasing=erasing, stuck=self.health.stuck is not None)

    def admit_upkeep(self) -> None:
        """Upkeep may use the last of the room, since nothing else would make more."""
        self.health.raise_if_unfit(freeing=True)

    def run(self, step: Callable[[Transaction, *Args], object], *args: *Args) -> None:
        self.catalog.run(step, *args)
        self.wake()

    def apply(self, operation: Operation, author: str) -> None:
        self.catalog.run(tree_rules.apply, operation, author)
        self.wake()

    def note_use(self, names: Collection[bytes]) -> None:
        """Call this before relying on chunks or pages that the catalog may already have."""
        if self.newly_used is not None:
            self.newly_used.update(names)
        if waiting := [name for name in names if garbage.is_waiting(self.rows, name)]:
            self.run(garbage.end_wait, waiting)

    def wake(self) -> None:
        if not self.work.is_set():
            self.work.set()
