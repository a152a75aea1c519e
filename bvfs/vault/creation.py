"""Making a new vault. Its settings file gets its name last, so a crash leaves no half vault."""

import errno
import os
import time
from contextlib import closing

from bvfs.catalog.sqlite import Catalog, create_catalog
from bvfs.model.errors import BvfsError
from bvfs.namespace import rules
from bvfs.stores.disk import sync_folder, write_atomically
from bvfs.stores.urls import prepare_store
from bvfs.vault import settings
from bvfs.vault.authors import author_of
from bvfs.vault.folder import VaultFolder
from bvfs.vault.settings import Settings


def create_vault(folder: VaultFolder, chosen: Settings | None = None) -> None:
    chosen = chosen or settings.fresh()
    unfinished = folder.settings_file.with_suffix(".new")
    folder.path.mkdir(0o700, parents=True, exist_ok=True)
    with folder.held(patience=5):
        if folder.is_vault():
            raise BvfsError(errno.EEXIST, f"{folder} is a vault already", "Mount it")
        if not unfinished.exists() and set(os.listdir(folder.path)) - {"lost+found"}:
            cause = f"{folder} is not a vault, and has files in it"
            raise BvfsError(errno.ENOTEMPTY, cause, "Choose a new or empty folder for the vault")
        if chosen.store:
            prepare_store(chosen.store)
        write_atomically(unfinished, settings.encode(chosen))
        for leftover in folder.path.glob(f"{folder.catalog.name}*"):
            leftover.unlink()
        for part in folder.outbox, folder.spools:
            part.mkdir(0o700, exist_ok=True)
        if chosen.store is None:
            folder.store.mkdir(0o700, exist_ok=True)
        _start_catalog(folder, bytes.fromhex(chosen.device))
        sync_folder(folder.path)
        unfinished.rename(folder.settings_file)
        sync_folder(folder.path)
        sync_folder(folder.path.parent)


def _start_catalog(folder: VaultFolder, device: bytes) -> None:
    create_catalog(folder.catalog)
    root = rules.make_root(time.time_ns(), os.geteuid(), os.getegid())
    with closing(Catalog(folder.catalog, device)) as catalog:
        catalog.run(rules.apply, root, author_of(os.geteuid()))
        catalog.commit()
        catalog.sync()
