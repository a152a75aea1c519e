"""Opening the packs of a vault, by its settings. Nothing here uses the network."""

import errno

from bvfs.content.cache import CacheView, DiskCache
from bvfs.content.coding import Coding
from bvfs.content.packs import Packs
from bvfs.content.remote_packs import PinnedChunks, RemotePacks
from bvfs.folder.keys import unlock
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import VaultSettings
from bvfs.model.errors import BvfsError
from bvfs.stores.folder import FolderStore
from bvfs.stores.protocol import Store


def open_packs(folder: VaultFolder) -> Packs:
    settings = folder.settings()
    store, coding = store_of(folder, settings), coding_of(settings)
    if settings.store is None:
        return Packs(folder.outbox, store, coding)
    return _remote_packs(folder, store, coding)


def packs_to_survey(folder: VaultFolder) -> RemotePacks:
    """Only to ask what this machine holds, which takes no credentials and no passphrase."""
    return _remote_packs(folder, FolderStore(folder.store), Coding(folder.settings().hash))


def packs_beside_holder(folder: VaultFolder, lent: Packs) -> RemotePacks:
    """For `fetch_nearby`, without troubling the process that holds the vault and its cache."""
    settings, coding = folder.settings(), lent.coding
    store = store_of(folder, settings) if str(settings.store).startswith("file:") else lent.store
    cache, pinned = CacheView(folder.cache, 0), PinnedChunks(folder.pinned, coding)
    return RemotePacks(folder.outbox, store, coding, cache, pinned)


def _remote_packs(folder: VaultFolder, store: Store, coding: Coding) -> RemotePacks:
    cache = DiskCache(folder.cache, folder.settings().cache_size)
    return RemotePacks(folder.outbox, store, coding, cache, PinnedChunks(folder.pinned, coding))


def store_of(folder: VaultFolder, settings: VaultSettings) -> Store:
    if settings.store is None:
        return FolderStore(folder.store)
    if settings.is_replica:
        from bvfs.client.server_client import ServerClient
        from bvfs.client.server_store import ServerStore

        return ServerStore(ServerClient(settings.store))
    from bvfs.stores.urls import open_store

    return open_store(settings.store, existing=True)


def as_setting(folder: VaultFolder, url: str) -> str | None:
    """What the settings hold for a store's normal URL. Raises if it cannot be the vault's."""
    from bvfs.stores.urls import folder_of

    place = folder_of(url)
    if place == folder.store:
        return None
    if place and place.is_relative_to(folder.path):  # The vault deletes much of what lies there.
        cause = f"The store would lie among the files of the vault {folder}"
        raise BvfsError(errno.EINVAL, cause, "Choose a folder outside it")
    return url


def coding_of(settings: VaultSettings) -> Coding:
    """It may ask for the passphrase."""
    return Coding(settings.hash, unlock(settings.key))
