"""Verifying a vault's catalog: when it is opened, and before anything is erased by it."""

import logging
import math
import shutil
from collections.abc import AsyncIterator, Generator
from contextlib import asynccontextmanager, closing, suppress

import trio

from bvfs.catalog.sqlite.connection import (
    Catalog,
    CatalogDamaged,
    CatalogReader,
    NewerOrDamaged,
    explaining,
    rewrite_catalog,
)
from bvfs.catalog.tables import chunks, spools
from bvfs.content.coding import Coding
from bvfs.folder import lost_work, spool_format
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.records import PackState
from bvfs.model.text import shown
from bvfs.protocol.replica_state import is_incomplete
from bvfs.upkeep import consistency

log = logging.getLogger(__name__)
_COPIES = 3  # To get its checksums, a catalog passes through a temporary file and the WAL.
_PAUSE_SECONDS = 2


class Soundness:
    """Damage is remembered, so that work which keeps trying does not keep reading it all."""

    def __init__(self, folder: VaultFolder, catalog: Catalog) -> None:
        self._folder, self._catalog = folder, catalog
        self.damage: CatalogDamaged | None = None
        self._erasing_until, self._pause = -math.inf, 0.0

    def verify(self) -> None:
        """Raise unless the whole catalog is sound. It blocks, and is safe in any thread."""
        if self.damage:
            raise self.damage.with_traceback(None)
        self._catalog.verify_log()
        try:
            verify(self._folder)
        except CatalogDamaged as error:
            self.damage = error
            raise

    async def require_for_collecting(self) -> None:
        """What lost commits stored looks like garbage, so their loss must be seen to first."""
        if loss := lost_work.unsettled(self._folder):
            raise loss
        await trio.to_thread.run_sync(self.verify)

    @asynccontextmanager
    async def erasing(self) -> AsyncIterator[None]:
        """Verify first. Batches that follow each other closely share that, as a prune's do."""
        if self.damage or (began := trio.current_time()) > self._erasing_until:
            await trio.to_thread.run_sync(self.verify)
            self._pause = max(_PAUSE_SECONDS, 10 * (trio.current_time() - began))
        yield
        self._erasing_until = trio.current_time() + self._pause


def verify(folder: VaultFolder, *, thorough: bool = False) -> None:
    """Pages with checksums need only be read. Without, the rows must bear each other out."""
    with explaining(folder.catalog), closing(CatalogReader(folder.catalog)) as rows:
        _raise_first(folder, _faults(folder, rows, thorough or not rows.has_checksums))


def needs_recovery(folder: VaultFolder) -> bool:
    try:
        verify(folder, thorough=True)
    except (CatalogDamaged, NewerOrDamaged):
        return True
    with closing(CatalogReader(folder.catalog)) as rows:
        return rows.has_lost_commits


def _faults(folder: VaultFolder, rows: CatalogReader, thorough: bool) -> Generator[str, None, None]:
    yield from rows.corruption(indexes=thorough)
    if thorough and not rows.outdated:
        settings = folder.settings()
        with rows.steady():
            yield from _spool_faults(rows)
            if not is_incomplete(rows):
                yield from consistency.row_faults(rows, is_replica=settings.is_replica)
            if not settings.is_replica:  # It knows only the chunks that it has used.
                yield from consistency.content_faults(rows, Coding(settings.hash))


def _spool_faults(rows: CatalogReader) -> Generator[str, None, None]:
    for _, row in spools.all_spools(rows):
        try:
            spool_format.runs_in(row)
        except ValueError as error:
            yield f"a spool's row cannot be read: {error}"


def _raise_first(folder: VaultFolder, faults: Generator[str, None, None]) -> None:
    try:
        with closing(faults):
            fault = next(faults, None)
    except (ValueError, TypeError) as error:
        fault = f"a row cannot be read: {error}"
    if fault:
        raise CatalogDamaged(folder.catalog, shown(fault.strip("*\n ").splitlines()[-1]))


def open_catalog(folder: VaultFolder) -> Catalog:
    """The writing connection, for a caller who holds the vault."""
    device = bytes.fromhex(folder.settings().device)
    with explaining(folder.catalog), closing(CatalogReader(folder.catalog)) as rows:
        has_checksums = rows.has_checksums
        if rows.has_lost_commits:
            # Half a log over a file that it has already changed may leave anything.
            verify(folder, thorough=True)
            _accept_loss(folder, rows)
        elif not has_checksums:
            _raise_first(folder, _faults(folder, rows, thorough=False))
        _raise_first(folder, _spool_faults(rows))
    if not has_checksums and not folder.is_stand_in():
        Catalog(folder.catalog, device).close()  # It migrates the tables.
        _add_checksums(folder)
    return Catalog(folder.catalog, device, witnessed=True)


def _accept_loss(folder: VaultFolder, rows: CatalogReader) -> None:
    """Go on from the commits that are left, and keep all bytes that the others may have named."""
    open_packs = chunks.packs_in_state(rows, PackState.WRITING)  # These are cut when finished.
    lost_work.keep_remains(folder, open_packs={folder.outbox / pack.hex() for pack in open_packs})
    lost_work.forget_later_work(folder)
    log.error("%s", lost_work.WorkLost(folder))


def _add_checksums(folder: VaultFolder) -> None:
    """They would vouch for any damage, so a doubtful catalog gets none. Nor does a full disk's."""
    if shutil.disk_usage(folder.path).free > _COPIES * folder.catalog.stat().st_size:
        with suppress(BvfsError):  # Whatever would erase is refused, and says why.
            verify(folder)
            rewrite_catalog(folder.catalog)
