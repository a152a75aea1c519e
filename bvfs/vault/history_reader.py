"""Reading the past of a vault that is being written to."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import trio

from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite.connection import Catalog, CatalogReader
from bvfs.catalog.transaction import Transaction
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.vault.kernel_cache import KernelCache
from bvfs.vault.write.commit_loop import CommitLoop
from bvfs.vault.write.saves import Saves

T = TypeVar("T")


class HistoryReader:
    """If the vault cannot save, `status` tells of it, and the past stays in reach."""

    def __init__(
        self,
        folder: VaultFolder,
        catalog: Catalog,
        saves: Saves,
        commits: CommitLoop,
        kernel: KernelCache,
    ) -> None:
        self._folder, self._catalog, self._saves, self._commits = folder, catalog, saves, commits
        self._kernel = kernel
        self._rows: CatalogReader | None = None
        self._thread = trio.CapacityLimiter(1)

    async def catch_up(self) -> None:
        """Have the vault's rows show every closed file, and hold still up to their head."""
        with suppress(BvfsError, OSError):
            await self._kernel.collect(pages=False)
        with suppress(BvfsError, OSError):
            await self._saves.seal_closed()
        with suppress(BvfsError):
            if self._catalog.uncommitted:
                self._catalog.run(Transaction.freeze)

    async def read_long(self, read: Callable[[Rows], T]) -> T:
        """Read on a connection and a thread of its own, once every closed file is committed."""
        with suppress(BvfsError, OSError):
            await self._commits.settle(open_files=False)
        return await trio.to_thread.run_sync(self._read, read, limiter=self._thread)

    def _read(self, read: Callable[[Rows], T]) -> T:
        if self._rows is None:
            self._rows = CatalogReader(self._folder.catalog)
        with self._rows.steady():
            return read(self._rows)

    def close(self) -> None:
        if self._rows:
            self._rows.close()
