"""Putting a newly wrapped key in the place of every copy that a vault has of the old one."""

from contextlib import suppress

from bvfs.content.coding import Coding
from bvfs.folder import keys
from bvfs.folder.layout import VaultFolder
from bvfs.stores.folder import FolderStore
from bvfs.upkeep.backup.archive import SETTINGS_KEY, Archive
from bvfs.upkeep.backup.ownership import Ownership


def change_key(folder: VaultFolder, ownership: Ownership, wrapped: str, held_since: int) -> None:
    """`vault.json` goes last, so once it has the new key, nothing has the old one."""
    old, store = folder.settings(), ownership.archive.store
    new = old._replace(key=wrapped)
    key = ownership.archive.coding.key
    assert key
    keys.remember(wrapped, key)  # A daemon never learns the new passphrase.
    _drop_unfinished_settings(folder)
    if store.abilities.local:
        store.abort_uploads(held_since)  # A crash may have left one of the settings.

    def keep() -> None:
        left = FolderStore(folder.store)  # The vault may have moved out of it.
        if old.store and next(left.list(SETTINGS_KEY), None):
            left.abort_uploads(held_since)
            Archive(left, Coding()).put_settings(new.for_store(), if_absent=False)
        folder.save_settings(new)

    ownership.change_key(wrapped, keep)


def _drop_unfinished_settings(folder: VaultFolder) -> None:
    for path in *folder.path.glob(".*.tmp"), folder.unfinished_settings:
        with suppress(FileNotFoundError), path.open("rb") as file:
            if b'"scrypt:' in file.read(4096):
                path.unlink()
