"""The open transaction: whether a change is admitted, and what the next commit owes."""

import errno
import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TypeVarTuple

import trio

from bvfs.catalog.sqlite.connection import Catalog, explaining
from bvfs.catalog.tables import garbage
from bvfs.catalog.transaction import Transaction
from bvfs.model.errors import BvfsError, explained
from bvfs.model.operations import Operation
from bvfs.namespace.rules import tree_rules
from bvfs.vault.disk_space import CHANGE_BYTES, Space
from bvfs.vault.gate import Gate
from bvfs.vault.upload.back_pressure import Pace

log = logging.getLogger(__name__)
Args = TypeVarTuple("Args")


class Ledger:
    def __init__(self, catalog: Catalog, space: Space) -> None:
        self.catalog, self.rows, self.space = catalog, catalog.tx, space
        self.gate, self.pace = Gate(), Pace()
        self.work = trio.Event()  # Set when the commit loop has something to do.
        self.refers_to_chunks = False  # Whether a step may name chunks that are not yet synced.
        self.after_commit: list[Callable[[], None]] = []  # Run in a thread, once that is durable.
        self.newly_used: set[bytes] | None = None  # Chunks and pages, while garbage is collected.
        self.refusal: BvfsError | None = None  # Why this vault is read-only.
        self.stuck: BvfsError | None = None  # Why the last commit failed.
        self.broken: BvfsError | None = None  # A failed sync: no later one can be believed.
        self.faults: dict[str, BvfsError] = {}  # Background work that is failing, by its name.

    def admit(self, size: int = CHANGE_BYTES, *, erasing: bool = False) -> None:
        """Raise unless a change that stores `size` bytes can be kept. Deleting asks for 0."""
        if self.refusal or self.broken or self.stuck:
            self._raise_if_unfit(freeing=not size)
        if size:
            self.space.claim(size)
        else:
            self.space.claim_deletion(erasing=erasing, stuck=self.stuck is not None)

    def admit_upkeep(self) -> None:
        """Upkeep may use the last of the room, since nothing else would make more."""
        self._raise_if_unfit(freeing=True)

    def _raise_if_unfit(self, *, freeing: bool) -> None:
        error = self.refusal or self.broken or self.stuck
        if error and not (freeing and error is self.stuck and error.errno == errno.ENOSPC):
            raise BvfsError(error.errno, error.cause, error.next_step)

    def run(self, step: Callable[[Transaction, *Args], object], *args: *Args) -> None:
        self.catalog.run(step, *args)
        self.wake()

    def apply(self, operation: Operation, author: str) -> None:
        self.catalog.run(tree_rules.apply, operation, author)
        self.wake()

    async def sync_disk(self, sync: Callable[[], None]) -> None:
        """Sync in a thread. Linux may drop what it failed to write, and tells only once."""
        try:
            await trio.to_thread.run_sync(sync)
        except OSError as error:
            if error.errno not in (errno.EMFILE, errno.ENFILE):
                cause = f"The vault's disk failed to sync: {error.strerror}"
                self.broken = BvfsError(errno.EIO, cause, "Check the disk, then mount again")
            raise

    def note_use(self, names: Collection[bytes]) -> None:
        """Call this before relying on chunks or pages that the catalog may already have."""
        if self.newly_used is not None:
            self.newly_used.update(names)
        if waiting := [name for name in names if garbage.is_waiting(self.rows, name)]:
            self.run(garbage.end_wait, waiting)

    def wake(self) -> None:
        if not self.work.is_set():
            self.work.set()

    def last_error(self) -> BvfsError | None:
        return self.broken or self.stuck or next(reversed(self.faults.values()), None)

    @contextmanager
    def background(self, work: str) -> Iterator[None]:
        """Guard work that nobody waits for. Its fault shows in `status` until it succeeds."""
        try:
            with explaining(self.catalog.path):
                yield
        except Exception as error:
            fault = as_fault(error)
            if str(fault) != str(self.faults.get(work)):
                log.error("%s failed: %s", work, fault, exc_info=fault is not error)
            self.faults[work] = fault
            if fault.errno == errno.ENOSPC:
                self.space.drop_ballast()
            self.wake()
        else:
            self.faults.pop(work, None)


def as_fault(error: Exception) -> BvfsError:
    if isinstance(error, BvfsError):
        return error
    if isinstance(error, OSError):
        return explained(error)
    return BvfsError(errno.EIO, f"Unexpected {error!r}", "See bvfs.log in the vault's folder")
