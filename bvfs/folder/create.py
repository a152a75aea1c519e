"""Making a new vault. Its settings file gets its name last, so a crash leaves no half vault."""

import errno
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bvfs.catalog.sqlite.connection import Catalog, create_catalog, remove_catalog
from bvfs.folder import settings
from bvfs.folder.layout import VaultFolder
from bvfs.folder.ownership_file import archive_of, write_first_checkpoint
from bvfs.folder.settings import VaultSettings
from bvfs.folder.storage import as_setting
from bvfs.model import activities
from bvfs.model.disk import sync_folder, write_atomically
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace.rules import tree_rules
from bvfs.stores.protocol import Abilities
from bvfs.stores.urls import prepare_store
from bvfs.upkeep.backup.archive import StoreTaken

_RESERVED = "reserved"


def reserve(folder: VaultFolder) -> None:
    """Call this before all that may fail. Until the vault is made, `require_unreserved` raises."""
    folder.make()
    with suppress(BvfsError):  # No vault can be made among files anyway.
        if not folder.is_vault():
            require_empty(folder)
            (folder.path / _RESERVED).touch(0o600)
            sync_folder(folder.path)
            sync_folder(folder.path.parent)


def require_unreserved(folder: VaultFolder) -> None:
    """A vault that is made in passing may lack the store, the key or the files that were meant."""
    if (mark := folder.path / _RESERVED).exists():
        cause = f"`bvfs init` or `bvfs recover` did not finish making the vault {folder}"
        next_step = f"Run that command again. To start an empty vault, delete {shown(str(mark))}"
        raise BvfsError(errno.ENOENT, cause, next_step)


def create_vault(folder: VaultFolder, chosen: VaultSettings | None = None) -> Abilities:
    """Returns what its store has proved able to do."""
    chosen = chosen or settings.fresh()
    if chosen.store:
        chosen = chosen._replace(store=as_setting(folder, chosen.store))
    archive = archive_of(folder, chosen)
    with holding_new(folder):
        if chosen.store:
            prepare_store(chosen.store)
        if not archive.is_vacant():
            raise StoreTaken(archive.store)
        mark_unfinished(folder)
        with new_catalog(folder.catalog, chosen) as catalog:
            root = tree_rules.make_root(time.time_ns(), os.geteuid(), os.getegid())
            catalog.run(tree_rules.apply, root, activities.own("bvfs init"))
            catalog.commit()
            catalog.sync()
        publish(folder, chosen)
        # Last, so that no store is claimed for a vault that never came to be.
        write_first_checkpoint(folder, archive)
    return archive.store.abilities


@contextmanager
def holding_new(folder: VaultFolder) -> Iterator[None]:
    """Make the folder and hold it. Raises if it is a vault, or has other files."""
    folder.make()
    with folder.held(patience=5):
        if folder.is_vault():
            raise BvfsError(errno.EEXIST, f"{folder} is a vault already", "Mount it")
        require_empty(folder)
        yield


def require_empty(folder: VaultFolder, but: Iterable[str] = ()) -> None:
    """What an unfinished try left there does not count."""
    found = set(os.listdir(folder.path)) - {"lost+found", _RESERVED, *but}
    if found and not folder.unfinished_settings.exists():
        cause = f"{folder} is not a vault, and has files in it"
        raise BvfsError(errno.ENOTEMPTY, cause, "Choose a new or empty folder for the vault")


def mark_unfinished(folder: VaultFolder) -> None:
    """Before any other file, even a temporary one, so that the next try knows them for its own."""
    folder.unfinished_settings.touch(0o600)
    sync_folder(folder.path)


def publish(folder: VaultFolder, chosen: VaultSettings) -> None:
    """Make a vault of an unfinished folder that has its catalog."""
    for part in folder.outbox, folder.spools:
        part.mkdir(0o700, exist_ok=True)
    if chosen.store is None:
        folder.store.mkdir(0o700, exist_ok=True)
    write_atomically(folder.unfinished_settings, settings.encode(chosen))
    folder.unfinished_settings.rename(folder.settings_file)
    sync_folder(folder.path)
    (folder.path / _RESERVED).unlink(missing_ok=True)
    sync_folder(folder.path.parent)


def new_catalog(path: Path, chosen: VaultSettings) -> closing[Catalog]:
    """An empty one, in place of what an unfinished try left there."""
    remove_catalog(path)
    create_catalog(path)
    return closing(Catalog(path, bytes.fromhex(chosen.device)))
