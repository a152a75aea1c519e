"""Reading the past of a vault that is being written to."""

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol, TypeVar

import trio

from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.catalog.transaction import Transaction
from bvfs.model.errors import BvfsError
from bvfs.vault.parts import Parts

T = TypeVar("T")


class RowSource(Protocol):
    """The part of a `Remote` that knows whether rows are still arriving."""

    def lacks_rows(self, *, past: bool) -> bool: ...

    async def wait_for_rows(self, *, past: bool) -> None: ...


class HistoryReader:
    """If the vault cannot save, `status` tells of it, and the past stays in reach."""

    def __init__(self, parts: Parts, remote: RowSource) -> None:
        self.lacks_rows, self.wait_for_rows = remote.lacks_rows, remote.wait_for_rows
        self._parts, self._catalog = parts, parts.ledger.catalog
        self._rows: CatalogReader | None = None
        self._thread = trio.CapacityLimiter(1)

    async def catch_up(self) -> None:
        """Have the vault's rows show every closed file, and hold still up to their head."""
        with suppress(BvfsError, OSError):
            await self._parts.kernel.collect(pages=False)
        with suppress(BvfsError, OSError):
            await self._parts.saves.seal_closed()
        with suppress(BvfsError):
            if self._catalog.uncommitted:
                self._catalog.run(Transaction.freeze)

    async def read_long(self, read: Callable[[Rows], T]) -> T:
        """Read on a connection and a thread of its own, once every closed file is committed."""
        with suppress(BvfsError, OSError):
            await self._parts.commits.settle(open_files=False)
        return await trio.to_thread.run_sync(self._read, read, limiter=self._thread)

    def _read(self, read: Callable[[Rows], T]) -> T:
        if self._rows is None:
            self._rows = CatalogReader(self._parts.folder.catalog)
        with self._rows.steady():
            return read(self._rows)

    def close(self) -> None:
        if self._rows:
            self._rows.close()
