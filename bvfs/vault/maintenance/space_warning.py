"""Telling, while there is still room, that the past is filling a disk or a quota."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from typing import NamedTuple

import trio

from bvfs.catalog import scans
from bvfs.catalog.sqlite import sizes
from bvfs.catalog.sqlite.connection import CatalogReader, explaining
from bvfs.folder.ballast import disk_at
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.units import format_size
from bvfs.stores.urls import folder_of

_LOW = 5  # Less than one part in so many is free.
_TELLING = 10  # The past is at least one part in so many of what is free.
_PATIENCE_SECONDS = 1
_PAUSE_PER_SECOND_WORKED = 20


class _Room(NamedTuple):
    name: str
    size: int
    free: int
    holds_chunks: bool = True  # Otherwise only the catalog lies there.


class SpaceWarning:
    """Nothing is counted while there is room to spare."""

    def __init__(self, folder: VaultFolder, quota: Callable[[], tuple[int, int] | None]) -> None:
        self._folder, self._quota, self._settings = folder, quota, folder.settings()
        self._next_look = 0.0
        self.text: str | None = None

    async def refresh(self) -> None:
        """A slow look goes on behind, and a later caller has its answer."""
        if (began := trio.current_time()) < self._next_look:
            return
        quota, clock = self._quota(), trio.lowlevel.current_clock()

        def look() -> None:
            try:
                with suppress(BvfsError, OSError):  # `status` tells of such faults by itself.
                    self.text = self._look(quota)
            finally:
                worked = clock.current_time() - began
                self._next_look = began + _PAUSE_PER_SECOND_WORKED * worked * (worked > 0.05)

        self._next_look = math.inf
        with trio.move_on_after(_PATIENCE_SECONDS):
            await trio.to_thread.run_sync(
                look, abandon_on_cancel=True, limiter=trio.CapacityLimiter(1)
            )

    def _look(self, quota: tuple[int, int] | None) -> str | None:
        if not (low := [room for room in self._rooms(quota) if room.free < room.size // _LOW]):
            return None
        with explaining(self._folder.catalog), closing(CatalogReader(self._folder.catalog)) as rows:
            past, catalog = sum(sizes.past_bytes(rows)), sizes.used_bytes(rows)
            stored = quota[1] if quota else scans.store_totals(rows)[1]
        for room in low:
            most = min(past, stored if room.holds_chunks else catalog)
            if most > room.free // _TELLING:
                return (
                    f"{room.name} has {format_size(room.free)} left, and the past takes up to "
                    f"{format_size(most)}. `bvfs config budget SIZE` erases the oldest past to "
                    "stay under a size, and `bvfs stats --top 10` shows what costs most"
                )
        return None

    def _rooms(self, quota: tuple[int, int] | None) -> Iterator[_Room]:
        url = self._settings.store
        if quota:
            yield _Room("The quota", quota[0], max(quota[0] - quota[1], 0))
        disks = [("The vault's disk", self._folder.path, url is None)]
        if url and url.startswith("file:") and (root := folder_of(url)) and root.is_dir():
            disks.insert(0, ("The store's disk", root, True))
        for name, path, holds_chunks in disks:
            disk = disk_at(path)
            yield _Room(name, disk.size, disk.free - disk.for_root, holds_chunks)
