"""The disk cache: spans of packs as the store holds them, one file each.

Nothing here is synced or trusted. Whoever takes bytes from it checks their hash, and a file that
cannot be written or read is only a miss.
"""

import os
import threading
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path

from cachetools import FIFOCache

from bvfs.content.spans import Span
from bvfs.model.disk import read_with_neighbours, temporary_file, write_all
from bvfs.model.ids import PackId
from bvfs.model.limits import GIB, KIB, MIB
from bvfs.model.records import Location

_BLOCK = 4 * KIB
_FREE_BYTES = 2 * GIB  # Left free on the disk, or a tenth of a small one.
_FRESH_BYTES = 64 * MIB


class DiskCache:
    """Evicts what was used longest ago. Safe in any thread."""

    def __init__(self, folder: Path, limit: int) -> None:
        self._folder, self._limit = folder, limit
        self._lock = threading.Lock()
        self._by_use: OrderedDict[Span, None] = OrderedDict()
        self._by_pack: dict[PackId, set[Span]] = {}
        # What was just fetched is about to be read, however little room the disk has.
        self._fresh: FIFOCache[Span, bytes] = FIFOCache(_FRESH_BYTES, lambda b: len(b) + _BLOCK)
        self.size = 0
        with suppress(OSError):
            self._load()

    def _load(self) -> None:
        self._folder.mkdir(0o700, exist_ok=True)
        found = []
        for entry in os.scandir(self._folder):
            try:
                found.append((entry.stat().st_mtime_ns, _span_named(entry.name)))
            except (ValueError, OSError):  # A crash left it half written.
                with suppress(OSError):
                    os.unlink(entry)
        for _, span in sorted(found):
            self._enter(span)
        self._trim()

    def holds(self, copy: Location) -> bool:
        with self._lock:
            return self._find(copy) is not None

    def read(self, copy: Location) -> bytes | None:
        while True:
            with self._lock:
                if (span := self._find(copy)) is None:
                    return None
            if len(stored := self._read(span, copy)) == copy.length:
                return stored
            with self._lock:
                self._remove(span)

    def _read(self, span: Span, copy: Location) -> bytes:
        with self._lock:
            fresh = self._fresh.get(span)
            if span in self._by_use and span != next(reversed(self._by_use)):
                self._by_use.move_to_end(span)
                with suppress(OSError):
                    os.utime(self._path(span))  # The next mount takes the order from this.
        if fresh is not None:
            return span.cut(fresh, copy)
        return self._read_file(span, copy)

    def _read_file(self, span: Span, copy: Location) -> bytes:
        try:
            with open(self._path(span), "rb", buffering=0) as file:
                return read_with_neighbours(file.fileno(), copy.length, copy.offset - span.start)
        except OSError:
            return b""

    def add(self, span: Span, stored: bytes) -> None:
        with self._lock:
            if len(stored) + _BLOCK <= _FRESH_BYTES:
                self._fresh[span] = stored
        if span.length <= self._limit:
            with suppress(OSError):
                self._folder.mkdir(0o700, exist_ok=True)
                with temporary_file(self._folder) as (fd, temporary):
                    write_all(fd, stored, 0)
                    self.adopt(span, temporary)

    def adopt(self, span: Span, path: Path | str) -> None:
        """Take a file that holds the span, or else delete it."""
        with self._lock:
            if span.length <= self._limit:
                with suppress(OSError):
                    os.replace(path, self._path(span))
                    self._enter(span)
                    return self._trim()
        os.unlink(path)

    def drop(self, copy: Location) -> None:
        """Forget whatever holds this copy."""
        with self._lock:
            while span := self._find(copy):
                self._remove(span)

    def drop_pack(self, pack: PackId) -> None:
        with self._lock:
            for span in [*self._by_pack.get(pack, ()), *self._fresh]:
                if span.pack == pack:
                    self._remove(span)

    def drop_memory(self) -> None:
        with self._lock:
            self._fresh.clear()

    def drop_all(self) -> None:
        with self._lock:
            self._fresh.clear()
            self._shrink_to(0)

    def give_back(self, size: int) -> bool:
        """Free this much of the disk. False if the cache was empty."""
        with self._lock:
            had = self.size
            self._shrink_to(had - size)
            return had > 0

    def _find(self, copy: Location) -> Span | None:
        for spans in self._by_pack.get(copy.pack, ()), self._fresh:
            for span in spans:
                if span.holds(copy):
                    return span
        return None

    def _enter(self, span: Span) -> None:
        if span not in self._by_use:
            self._by_use[span] = None
            self._by_pack.setdefault(span.pack, set()).add(span)
            self.size += _on_disk(span)

    def _trim(self) -> None:
        disk = os.statvfs(self._folder)
        wanted = min(_FREE_BYTES, disk.f_blocks * disk.f_frsize // 10)
        self._shrink_to(min(self._limit, self.size + disk.f_bavail * disk.f_frsize - wanted))

    def _shrink_to(self, size: int) -> None:
        while self.size > max(size, 0):
            self._evict(next(iter(self._by_use)))

    def _remove(self, span: Span) -> None:
        self._fresh.pop(span, None)
        if span in self._by_use:
            self._evict(span)

    def _evict(self, span: Span) -> None:
        del self._by_use[span]
        self._by_pack[span.pack].remove(span)
        if not self._by_pack[span.pack]:
            del self._by_pack[span.pack]
        self.size -= _on_disk(span)
        with suppress(OSError):
            os.unlink(self._path(span))

    def _path(self, span: Span) -> str:
        return f"{self._folder}/{span.pack.hex()}-{span.start}-{span.end}"


class CacheView(DiskCache):
    """The cache that another process keeps. Reading it changes no file, nor what is evicted."""

    _listed = 0  # The folder's mtime then.

    def _load(self) -> None:
        self._listed = self._folder.stat().st_mtime_ns
        for name in os.listdir(self._folder):
            with suppress(ValueError):  # It is being written.
                self._enter(_span_named(name))

    def _find(self, copy: Location) -> Span | None:
        with suppress(OSError):
            if not super()._find(copy) and self._folder.stat().st_mtime_ns != self._listed:
                self._load()
        return super()._find(copy)

    def _read(self, span: Span, copy: Location) -> bytes:
        return self._read_file(span, copy)

    def _evict(self, span: Span) -> None:
        self._by_pack[span.pack].remove(span)

    def add(self, span: Span, stored: bytes) -> None:
        pass


def _span_named(name: str) -> Span:
    pack, start, end = name.split("-")
    return Span(bytes.fromhex(pack), int(start), int(end))


def _on_disk(span: Span) -> int:
    return span.length + -span.length % _BLOCK
