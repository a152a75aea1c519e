"""A mapping for a job whose size has no bound."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Generic, TypeVar

import apsw

from bvfs.model.packing import from_bytes, to_bytes

K = TypeVar("K")
V = TypeVar("V")
IN_MEMORY = 20_000


class DiskMap(Generic[K, V]):
    """Most of it is in a nameless file in the temporary folder, as far as that has room.

    Keys and values are plain data. A key is set once.
    """

    def __init__(self, items: Iterable[tuple[K, V]] = (), in_memory: int = 0) -> None:
        self._latest: dict[K, V] = {}
        self._limit = self._in_memory = in_memory or IN_MEMORY
        self._file: apsw.Connection | None = None
        for key, value in items:
            self[key] = value

    def __setitem__(self, key: K, value: V) -> None:
        self._latest[key] = value
        if len(self._latest) >= self._limit:
            with suppress(apsw.FullError, apsw.IOError, apsw.CantOpenError):
                self._write_out()
            self._limit = len(self._latest) + self._in_memory

    def __contains__(self, key: K) -> bool:
        return key in self._latest or self._written(key) is not None

    def get(self, key: K) -> V | None:
        if key in self._latest:
            return self._latest[key]
        packed = self._written(key)
        return None if packed is None else from_bytes(packed)

    def items(self) -> Iterator[tuple[K, V]]:
        """Set no key meanwhile."""
        for key, value in self._file.execute("SELECT key, value FROM item") if self._file else ():
            yield from_bytes(key), from_bytes(value)
        yield from self._latest.items()

    def __iter__(self) -> Iterator[K]:
        return (key for key, _ in self.items())

    def _written(self, key: K) -> bytes | None:
        sql = "SELECT value FROM item WHERE key = ?"
        return self._file.execute(sql, (to_bytes(key),)).get if self._file else None

    def _write_out(self) -> None:
        if self._file is None:
            file = apsw.Connection("")
            file.execute("CREATE TABLE item (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID")
            self._file = file
        rows = sorted((to_bytes(key), to_bytes(value)) for key, value in self._latest.items())
        with self._file:
            self._file.executemany("INSERT INTO item VALUES (?, ?)", rows)
        self._latest = {}
