"""The vault as upkeep sees it, from a thread. Each change is a short turn on the loop."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVarTuple

from trio import from_thread

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.progress import Progress
from bvfs.upkeep.keeper import Use
from bvfs.vault.maintenance.backup import Backup
from bvfs.vault.parts import Parts

Args = TypeVarTuple("Args")


class VaultKeeper:
    def __init__(
        self,
        parts: Parts,
        backup: Backup,
        rows: Rows,
        uploads_since: int,
        unsent: Collection[PackId],
        progress: Progress,
    ) -> None:
        self.rows, self.packs, self.uploads_since = rows, parts.packs, uploads_since
        self.unsent, self._backup = unsent, backup
        self._parts, self._ledger, self._progress = parts, parts.ledger, progress

    def room(self, wanted: int, *, urgent: bool) -> int:
        here = from_thread.run_sync(
            partial(self._ledger.space.for_rewriting, wanted, urgent=urgent)
        )
        return min(here, self._parts.uploader.store_space.for_rewriting(urgent=urgent))

    def commit(self, step: Callable[[Transaction, *Args], object], *args: *Args) -> None:
        from_thread.run(self._commit, lambda tx: step(tx, *args))

    async def _commit(self, step: Callable[[Transaction], object]) -> None:
        self._ledger.admit_upkeep()
        self._ledger.run(step)
        await self._parts.commits.commit()

    @contextmanager
    def marking(self, *, urgent: bool) -> Iterator[Iterable[Use]]:
        lock = self._parts.roots.erasing
        from_thread.run(lock.acquire)
        try:
            yield from_thread.run(self._begin_marking)
        finally:
            from_thread.run_sync(lock.release)

    async def _begin_marking(self) -> Iterable[Use]:
        parts = self._parts
        self._ledger.newly_used = set()
        # This waits for a take that looked for its chunks earlier, and has yet to hand them over.
        await parts.intake.retire(everything=False)
        uses = parts.roots.uses()
        await parts.commits.commit()
        return uses

    def newly_used(self) -> Iterable[bytes]:
        def swap() -> set[bytes]:
            used, self._ledger.newly_used = self._ledger.newly_used, set()
            return used or set()

        self.check_in()
        return from_thread.run_sync(swap)

    def commit_unused(
        self, step: Callable[[Transaction, list[bytes]], object], names: list[bytes]
    ) -> None:
        async def commit() -> None:
            rest = names
            while rest:  # A row may change a page of its own, and a full disk has room for few.
                most, used = 4 * self._ledger.space.most_steps, self._ledger.newly_used or ()
                unused, rest = [name for name in rest[:most] if name not in used], rest[most:]
                await self._commit(partial(_run_on, step, unused))

        from_thread.run(commit)

    def spared(self, unnamed: Collection[PackId]) -> Collection[PackId]:
        return ()

    def release_packs(self) -> None:
        async def checkpoint() -> None:
            async with self._parts.roots.erasing:  # Each erasure would make it start again.
                await self._backup.checkpoint()

        from_thread.run(checkpoint)

    def confirm_owner(self) -> None:
        from_thread.run(self._backup.confirm_owner)

    def remembered(self, chunk: ChunkId) -> bytes | None:
        data = from_thread.run_sync(lambda: self._parts.reader.cache.get(chunk))
        return None if data is None else bytes(data)

    def check_in(self, done: int = 0) -> None:
        from_thread.check_cancelled()
        self._progress.advance(done)


def _run_on(
    step: Callable[[Transaction, list[bytes]], object], names: list[bytes], tx: Transaction
) -> None:
    step(tx, names)
