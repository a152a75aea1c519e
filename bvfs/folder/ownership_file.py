"""A vault's claim to its store, as its folder records it."""

import errno
import json
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import VaultSettings
from bvfs.folder.storage import coding_of, store_of
from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError
from bvfs.upkeep.backup.archive import Archive, Owner, RecordPlace
from bvfs.upkeep.backup.ownership import LastBackup, Ownership
from bvfs.upkeep.backup.writing import back_up, capture


class OnlyACopy(BvfsError):
    def __init__(self) -> None:
        next_step = "To write to it, unmount it and run `bvfs recover` again with --take-over"
        super().__init__(errno.EROFS, "This vault is a read-only copy", next_step)


def archive_of(folder: VaultFolder, settings: VaultSettings) -> Archive:
    return Archive(store_of(folder, settings), coding_of(settings))


def ownership_of(
    folder: VaultFolder, archive: Archive, save: Callable[[LastBackup], None] | None = None
) -> Ownership:
    settings = folder.settings()
    owner, standing = Owner(settings.id, settings.device), standing_of(folder)
    save = save or partial(save_standing, folder)
    return Ownership(archive, settings.for_store(), owner, standing, save)


def last_backup(folder: VaultFolder) -> RecordPlace:
    """The latest that this vault has finished."""
    standing = standing_of(folder)
    return RecordPlace(standing.epoch, standing.number)


def standing_of(folder: VaultFolder) -> LastBackup:
    epoch = folder.settings().epoch
    # Starting afresh is safe: the vault then takes every head of its epoch for a clone's.
    with suppress(FileNotFoundError, ValueError, TypeError):
        standing = LastBackup(**json.loads(folder.standing.read_bytes()))
        if standing.epoch == epoch:
            return standing
    return LastBackup(epoch)


def save_standing(folder: VaultFolder, standing: LastBackup) -> None:
    write_atomically(folder.standing, json.dumps(standing._asdict()).encode())


def write_first_checkpoint(folder: VaultFolder, archive: Archive) -> None:
    """For a vault that the caller holds, that is not open, and whose packs are all stored."""
    with closing(CatalogReader(folder.catalog)) as rows:
        back_up(ownership_of(folder, archive), rows, capture(rows, folder.settings().config()))
