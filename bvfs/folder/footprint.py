"""All that a vault takes, in its folder and in its store."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bvfs.folder.layout import VaultFolder
from bvfs.model.limits import KIB
from bvfs.stores.protocol import StoredObject
from bvfs.stores.urls import folder_of

_EMPTY_CATALOG = 300 * KIB


class VaultSize(NamedTuple):
    total: int
    catalog: int  # With its log.
    log: int
    packs: int  # Stored or not.
    passing: int  # Copies of the store's chunks, which have a limit of their own, and spools.

    @property
    def budgeted(self) -> int:
        return self.total - self.passing

    @property
    def overhead(self) -> int:
        """What a budget counts besides chunks, once `gc` has run."""
        return self.budgeted - self.packs - self.log

    @property
    def shrinking(self) -> int:
        """The part of the overhead that follows the number of versions."""
        return max(self.catalog - self.log - _EMPTY_CATALOG, 0)

    def with_store(self, size: int, packs: int) -> "VaultSize":
        return self._replace(total=self.total + size, packs=self.packs + packs)


def of_folder(folder: VaultFolder) -> VaultSize:
    parts = {entry.name: _usage(entry.path) for entry in os.scandir(folder.origin)}

    def size(*places: Path | str) -> int:
        return sum(parts.get(os.path.basename(place), 0) for place in places)

    log = size(f"{folder.catalog}-wal")
    embedded = _usage(folder.store / "packs") if folder.settings().store is None else 0
    return VaultSize(
        total=sum(parts.values()),
        catalog=size(folder.catalog, f"{folder.catalog}-shm") + log,
        log=log,
        packs=size(folder.outbox) + embedded,
        passing=size(folder.cache, folder.pinned, folder.spools),
    )


def of_vault(folder: VaultFolder, listing: Callable[[], Iterable[StoredObject]]) -> VaultSize:
    """Not for a replica. Only a bucket is asked for its `listing`. Raises if the store is away."""
    own, url = of_folder(folder), folder.settings().store
    if url is None:
        return own
    if (root := folder_of(url)) and root.is_dir():
        return own.with_store(_usage(root), _usage(root / "packs"))
    found = list(listing())
    packs = sum(each.size for each in found if each.key.startswith("packs/"))
    return own.with_store(sum(each.size for each in found), packs)


def _usage(path: Path | str) -> int:
    """As `du` counts. Files come and go meanwhile."""
    size = 0
    with suppress(FileNotFoundError, PermissionError):
        size = os.lstat(path).st_blocks * 512
        if os.path.isdir(path) and not os.path.islink(path):
            size += sum(_usage(f"{path}/{name}") for name in os.listdir(path))
    return size
