"""Moving a vault to another store. Cut short at any step, it can be run again."""

import errno
import shutil
from contextlib import closing, suppress

from bvfs.folder import verification
from bvfs.folder.layout import VaultFolder
from bvfs.folder.ownership_file import archive_of, ownership_of
from bvfs.folder.settings import NO_EPOCH, VaultSettings
from bvfs.folder.storage import as_setting, coding_of
from bvfs.model.errors import BvfsError
from bvfs.model.progress import SILENT, Progress
from bvfs.model.text import shown
from bvfs.stores.protocol import ObjectExists
from bvfs.stores.urls import prepare_store
from bvfs.upkeep.backup.archive import OWNER, Archive, BadObject, Owner, StoreTaken
from bvfs.upkeep.backup.ownership import Displaced, next_epoch, take_epoch
from bvfs.upkeep.copying import PackCopier


def migrate(
    folder: VaultFolder, url: str, *, despite_damage: bool = False, progress: Progress = SILENT
) -> None:
    """Copy the packs, and make `url` the vault's store. The next sync sends the catalog there.

    Nothing in the old store is deleted.
    """
    folder.settings()  # Refuses what is no vault.
    with folder.held(patience=5):
        old = folder.settings()
        new = old._replace(store=as_setting(folder, url))
        if new.store == old.store:
            return
        prepare_store(url)
        source, target = archive_of(folder, old), archive_of(folder, new)
        copier = PackCopier(source.store, target.store, coding_of(old), folder.path)
        with closing(verification.open_catalog(folder)) as catalog:
            verification.verify(folder)  # Only the old store could mend it.
            new = new._replace(epoch=claim(target, old))
            damaged = copier.copy_all(catalog.tx, progress)
        if damaged and not despite_damage:
            cause = (
                f"The vault stays in {shown(source.store.url)}, where pack {damaged[0].hex()} "
                f"is damaged or missing ({len(damaged)} in all)"
            )
            next_step = "See `bvfs check --data`; --despite-damage moves the vault as it is"
            raise BvfsError(errno.EIO, cause, next_step)
        leave(folder, source, old, url)
        if new.store is None and not damaged:  # Or they may hold the last good copy of a chunk.
            drop_copies(folder)
        folder.save_settings(new)


def drop_copies(folder: VaultFolder) -> None:
    """A vault with an embedded store would never read them, nor erase what is pruned from them."""
    for copies in folder.cache, folder.pinned:
        with suppress(FileNotFoundError):
            shutil.rmtree(copies)


def claim(target: Archive, vault: VaultSettings) -> int:
    """The target must be empty, or left by this vault, or claimed by an earlier try."""
    if target.is_vacant():
        with suppress(ObjectExists):
            target.put_settings(vault.for_store(), if_absent=True)
    try:
        free = target.settings()["id"] == vault.id
        if free and (places := target.places()):
            owner = target.owner(places[-1].epoch)
            unused = bool(owner.moved_to) or owner.device == vault.device
            free = unused and places[-1].number == OWNER
    except BadObject:
        free = False
    if not free:
        raise StoreTaken(target.store)
    # A new epoch also voids what the folder remembers of the old store.
    epoch = max(next_epoch(target), vault.epoch + 1)
    take_epoch(target, Owner(vault.id, vault.device), epoch)
    return epoch


def leave(folder: VaultFolder, source: Archive, vault: VaultSettings, url: str) -> None:
    """Tell clones and `recover` where the vault went, if the old store is its own."""
    if vault.epoch != NO_EPOCH:
        with suppress(Displaced):
            ownership_of(folder, source).confirm()
            take_epoch(source, Owner(vault.id, vault.device, url), vault.epoch + 1)
