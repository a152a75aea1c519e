"""Getting back from the store what a vault has lost: all of its folder, or its chunks' places."""

import errno
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import NamedTuple

from bvfs.catalog.sqlite.connection import Catalog, filling_catalog, remove_catalog
from bvfs.catalog.transaction import Transaction
from bvfs.folder import lost_work, settings
from bvfs.folder.create import mark_unfinished, publish, require_empty
from bvfs.folder.layout import VaultFolder
from bvfs.folder.ownership_file import archive_of, standing_of, write_first_checkpoint
from bvfs.folder.settings import NO_EPOCH, VaultSettings
from bvfs.folder.storage import as_setting, coding_of
from bvfs.folder.verification import needs_recovery, open_catalog
from bvfs.model.errors import BvfsError
from bvfs.model.progress import SILENT, Progress
from bvfs.model.text import shown
from bvfs.stores.urls import open_store
from bvfs.upkeep.backup.archive import Archive, BadObject, Owner
from bvfs.upkeep.backup.ownership import moved_to, next_epoch, take_epoch
from bvfs.upkeep.backup.reading import MEND, Fetched, fetch, require_latest
from bvfs.upkeep.rebuilding import Rebuilt, rebuild_locations


class Recovered(NamedTuple):
    seq: int
    time: int
    damage: list[str]  # If there is any, the store had later work that cannot be read.
    moved_to: str | None  # Where the vault went on after it left this store.
    bypassed: list[str]  # Damage that spares made up for.
    replaced: str | None = None  # The folder that keeps a damaged catalog, and its unsent work.


def recover(
    folder: VaultFolder,
    url: str,
    *,
    take_over: bool,
    despite_damage: bool = False,
    progress: Progress = SILENT,
) -> Recovered:
    """The folder is new, a read-only copy, or a damaged vault. A failure leaves no half vault."""
    keyless = Archive(open_store(url), coding_of(settings.fresh()))
    chosen = _stored_settings(keyless, url)._replace(store=as_setting(folder, url), epoch=NO_EPOCH)
    archive = archive_of(folder, chosen)
    folder.make()
    with folder.held(patience=5):
        is_damaged = folder.is_vault() and folder.settings().epoch != NO_EPOCH
        if folder.is_vault():
            chosen = _require_replaceable(folder, chosen)
        else:
            require_empty(folder, but=[folder.store.name] if chosen.store is None else [])
        mark_unfinished(folder)
        new_catalog = partial(filling_catalog, scratch := folder.path / "recovered.db")

        def fetch_enough() -> Fetched:
            fetched = fetch(archive, new_catalog, progress)
            if take_over and not despite_damage:
                require_latest(fetched)
            return fetched

        # Nobody is displaced until it is known that there is something to go on from.
        fetched = fetch_enough()
        went_to = moved_to(archive, fetched.places[-1].epoch)
        if take_over:
            chosen = chosen._replace(epoch=next_epoch(archive))
            take_epoch(archive, Owner(chosen.id, chosen.device), chosen.epoch)
            if [at for at in archive.places() if at.epoch < chosen.epoch] != fetched.places:
                fetched = fetch_enough()
        assert fetched.head
        bypassed = list((keyless.bypassed | archive.bypassed).values())
        chosen = chosen.with_config(fetched.head.config)
        # On a full store, `gc` may have replaced packs and found no room for a backup.
        with closing(Catalog(scratch, bytes.fromhex(chosen.device))) as catalog:
            _rebuild(catalog, archive, SILENT, only_moved=True)
        replaced = None
        if is_damaged:
            replaced = str(lost_work.replace_catalog(folder, scratch))
        else:
            folder.settings_file.unlink(missing_ok=True)
            lost_work.forget_later_work(folder)
            remove_catalog(folder.catalog)
            scratch.rename(folder.catalog)
        publish(folder, chosen)
        if take_over:
            write_first_checkpoint(folder, archive)
    return Recovered(
        fetched.head.seq, fetched.head.time, fetched.damage, went_to, bypassed, replaced
    )


def _stored_settings(archive: Archive, url: str) -> VaultSettings:
    try:
        return settings.from_store(archive.settings())
    except (BadObject, ValueError, KeyError) as error:
        if archive.is_vacant():
            cause, next_step = f"The store {shown(url)} holds no vault", "Check its URL"
            raise BvfsError(errno.ENOENT, cause, next_step) from None
        cause = f"The vault's settings in {shown(url)} cannot be read: {str(error).rstrip('.')}"
        raise BvfsError(errno.EIO, cause, MEND) from None


def _require_replaceable(folder: VaultFolder, stored: VaultSettings) -> VaultSettings:
    """A copy has no work of its own. The vault keeps its device and its cache's size.

    The store's passphrase may have changed since the copy was made.
    """
    present = folder.settings()
    was_cut_short = folder.unfinished_settings.exists()
    # The store has what it lost.
    fell_behind = lost_work.unsettled(folder) and standing_of(folder).displaced is not None
    if present.id != stored.id or not (
        present.epoch == NO_EPOCH or was_cut_short or fell_behind or needs_recovery(folder)
    ):
        raise BvfsError(errno.EEXIST, f"{folder} is a vault already", "Recover into a new folder")
    return present._replace(store=stored.store, key=stored.key, epoch=NO_EPOCH)


def rebuild(folder: VaultFolder, progress: Progress = SILENT) -> Rebuilt:
    """Correct where the catalog says that chunks lie. The next backup carries the result."""
    chosen = folder.settings()
    archive = archive_of(folder, chosen)
    with folder.held(patience=5), closing(open_catalog(folder)) as catalog:
        return _rebuild(catalog, archive, progress, only_moved=False)


def _rebuild(
    catalog: Catalog, archive: Archive, progress: Progress, *, only_moved: bool
) -> Rebuilt:
    def commit(step: Callable[[Transaction], int]) -> int:
        corrected = catalog.run(step)
        catalog.commit_part()
        return corrected

    store, coding = archive.store, archive.coding
    done = rebuild_locations(catalog.tx, commit, store, coding, progress, only_moved=only_moved)
    catalog.sync()
    return done
