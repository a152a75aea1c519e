"""Opening the packs of a vault, by its settings. Nothing here uses the network."""

from bvfs.content.coding import Coding
from bvfs.content.packs import Packs
from bvfs.stores.folder import FolderStore
from bvfs.stores.protocol import Store
from bvfs.vault.folder import VaultFolder
from bvfs.vault.keys import unlock
from bvfs.vault.settings import Settings


def open_packs(folder: VaultFolder) -> Packs:
    settings = folder.settings()
    return Packs(folder.outbox, store_of(folder, settings), coding_of(settings))


def store_of(folder: VaultFolder, settings: Settings) -> Store:
    if settings.store is None:
        return FolderStore(folder.store)
    from bvfs.stores.urls import open_store

    store = open_store(settings.store)
    # The loop reads a local store itself, and must not pause between tries.
    return store.inner if store.abilities.local else store


def coding_of(settings: Settings) -> Coding:
    """It may ask for the passphrase."""
    return Coding(settings.hash, unlock(settings.key))
