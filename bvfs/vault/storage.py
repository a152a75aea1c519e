"""Opening the packs of a vault, by its settings."""

from bvfs.content.coding import Coding
from bvfs.content.packs import Packs
from bvfs.stores.folder import FolderStore
from bvfs.vault.folder import VaultFolder


def open_packs(folder: VaultFolder) -> Packs:
    return Packs(folder.outbox, FolderStore(folder.store), Coding())
