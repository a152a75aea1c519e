"""Verifying a vault's catalog: when it is opened, and before anything is erased by it."""

import logging
import shutil
from collections.abc import Callable
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path

import trio

from bvfs.catalog import chunks
from bvfs.catalog.sqlite import Catalog, CatalogDamaged, CatalogReader, explaining, rewrite_catalog
from bvfs.content.coding import Coding
from bvfs.model.errors import BvfsError
from bvfs.model.records import PackState
from bvfs.model.text import shown
from bvfs.upkeep import soundness
from bvfs.vault import losses
from bvfs.vault.folder import VaultFolder

log = logging.getLogger(__name__)
_COPIES = 3  # To get its checksums, a catalog passes through a temporary file and the WAL.


class Soundness:
    """Damage is remembered, so that work which keeps trying does not keep reading it all."""

    def __init__(self, folder: VaultFolder, catalog: Catalog) -> None:
        self._folder, self._catalog = folder, catalog
        self.damage: CatalogDamaged | None = None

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

    async def require(self) -> None:
        await trio.to_thread.run_sync(self.verify)


def verify(folder: VaultFolder, *, thorough: bool = False) -> None:
    """Pages with checksums need only be read. Without, the rows must bear each other out."""
    with explaining(folder.catalog), closing(CatalogReader(folder.catalog)) as rows:
        thorough |= not rows.has_checksums
        _raise_first(folder, lambda: next(iter(rows.corruption(indexes=thorough)), None))
        if thorough and not rows.outdated:
            with rows.steady():
                settings = folder.settings()
                faults = soundness.row_faults(rows)
                if not settings.is_replica:  # It knows only the chunks that it has used.
                    faults = chain(faults, soundness.content_faults(rows, Coding(settings.hash)))
                _raise_first(folder, lambda: next(faults, None))


def _raise_first(folder: VaultFolder, find: Callable[[], str | None]) -> None:
    try:
        fault = find()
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
            accept_loss(folder, rows)
        elif not has_checksums:
            _raise_first(folder, lambda: next(iter(rows.corruption(indexes=False)), None))
    if not has_checksums:
        Catalog(folder.catalog, device).close()  # It migrates the tables.
        _add_checksums(folder)
    return Catalog(folder.catalog, device, witnessed=True)


def accept_loss(folder: VaultFolder, rows: CatalogReader) -> None:
    """Go on from the commits that are left, and keep all bytes that the others may have named."""
    open_packs = chunks.packs_in_state(rows, PackState.WRITING)  # These are cut when finished.
    rewritten = {folder.outbox / pack.hex() for pack in open_packs}
    rewritten |= {*folder.spools.iterdir(), Path(f"{folder.catalog}-wal")}
    losses.set_aside(folder, rewritten=rewritten)
    losses.forget_later_work(folder)
    log.error("%s", losses.WorkLost(folder))


def _add_checksums(folder: VaultFolder) -> None:
    """They would vouch for any damage, so a doubtful catalog gets none. Nor does a full disk's."""
    if shutil.disk_usage(folder.path).free > _COPIES * folder.catalog.stat().st_size:
        with suppress(BvfsError):  # Whatever would erase is refused, and says why.
            verify(folder)
            rewrite_catalog(folder.catalog)
