"""The open transaction: whether and when a change is admitted, and what the next commit owes."""

from collections.abc import AsyncIterator, Callable, Collection, Hashable
from contextlib import asynccontextmanager
from typing import TypeVarTuple

import trio
from trio.lowlevel import ParkingLot

from bvfs.catalog.sqlite.connection import Catalog
from bvfs.catalog.tables import garbage
from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.limits import KIB
from bvfs.model.operations import Operation
from bvfs.namespace.edit_locks import OthersLocks
from bvfs.namespace.rules import tree_rules
from bvfs.vault.disk_space import CHANGE_BYTES, Space
from bvfs.vault.health import Health

Args = TypeVarTuple("Args")
_SLOWEST = 256 * KIB  # In bytes a second, so that no write waits long.
_SHARE = 0.8  # Under 1, so that the backlog shrinks.
_SHORTEST_SLEEP = 0.005
_GUESS_SECONDS = 0.25  # With a tick, this must fit into the two seconds that a crash may lose.


class Ledger:
    def __init__(self, catalog: Catalog, space: Space) -> None:
        self.catalog, self.rows, self.space = catalog, catalog.tx, space
        self.health = Health(catalog.path, space, self.wake)
        self.gate, self.pace = Gate(), BackPressure()
        self.work = trio.Event()  # Set when the commit loop has something to do.
        self.refers_to_chunks = False  # Whether a step may name chunks that are not yet synced.
        self.after_commit: list[Callable[[], None]] = []  # Run in a thread, once that is durable.
        self.newly_used: set[bytes] | None = None  # Chunks and pages, while garbage is collected.
        self.locks: OthersLocks | None = None  # On a replica, while other users have any.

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

    def apply(self, operation: Operation, by: Activity) -> None:
        self.catalog.run(tree_rules.apply, operation, by)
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


class Gate:
    """Every change passes it, so that a commit can have a moment with none under way.

    A change that never awaits only needs the gate open. A longer one goes `inside`.
    A *guess* is a change that may yet go to another activity, unless a commit comes first.
    """

    def __init__(self) -> None:
        self.closed = False
        self.visitors = 0
        self.guesses: set[Hashable] = set()
        self._awaited: set[Hashable] = set()
        self._waiting, self._shutting = ParkingLot(), ParkingLot()
        self._keeper = trio.Lock()

    async def opened(self) -> None:
        """Return with the gate open, and without a checkpoint if it already is."""
        while self.closed:
            await self._waiting.park()

    @asynccontextmanager
    async def inside(self) -> AsyncIterator[None]:
        """Not re-entrant. Go inside before holding a spool, never after."""
        await self.opened()
        self.enter()
        try:
            yield
        finally:
            self.leave()

    def enter(self) -> None:
        assert not self.closed
        self.visitors += 1

    def leave(self) -> None:
        self.visitors -= 1
        if not self.visitors:
            self._shutting.unpark_all()

    def end_guess(self, guess: Hashable) -> None:
        self.guesses.discard(guess)
        if guess in self._awaited:
            self._awaited.remove(guess)
            if not self._awaited:
                self.closed = True  # At once, or a shell's loop would get its next guess in.
                self._shutting.unpark_all()

    @asynccontextmanager
    async def shut(self) -> AsyncIterator[None]:
        """Wait a moment for the guesses, keep new changes out, and wait for those inside to end."""
        async with self._keeper:
            await trio.lowlevel.checkpoint()  # Those who waited for the last keeper go first.
            try:
                await self._outwait_guesses()
                self.closed = True
                while self.visitors:
                    await self._shutting.park()
                yield
            finally:
                self.closed = False
                self._waiting.unpark_all()

    async def _outwait_guesses(self) -> None:
        self._awaited = set(self.guesses)
        try:
            with trio.move_on_after(_GUESS_SECONDS):
                while self._awaited:
                    await self._shutting.park()
            self.guesses -= self._awaited
        finally:
            self._awaited = set()


class BackPressure:
    """While the store is far behind, writers go no faster than it does."""

    def __init__(self) -> None:
        self.slowed = False
        self._began = self._turn = 0.0
        self._sent = 0
        self._refusal: BvfsError | None = None

    def restart(self) -> None:
        """Uploads begin after a pause, which says nothing of the store's speed."""
        self._began, self._sent = trio.current_time(), 0

    def count(self, size: int) -> None:
        """An upload begins."""
        self._sent += size

    def refuse(self, why: BvfsError | None) -> None:
        """Have every write fail, while the server would not take its bytes; or no longer."""
        self._refusal, self.slowed = why, why is not None

    async def wait(self, size: int) -> None:
        if self._refusal:
            raise self._refusal.with_traceback(None)
        now = trio.current_time()
        rate = _SHARE * self._sent / max(now - self._began, _SHORTEST_SLEEP)
        self._turn = max(self._turn, now) + size / max(rate, _SLOWEST)
        if self._turn > now + _SHORTEST_SLEEP:
            await trio.sleep_until(self._turn)
