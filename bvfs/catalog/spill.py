"""Sets, mappings and counts that are too large for memory, and so lie in temporary files."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Generic, TypeVar

import apsw

from bvfs.catalog.rows import PAGE_ROWS
from bvfs.model.limits import KIB, MIB
from bvfs.model.packing import from_bytes, to_bytes

_ADD_ITEM = "INSERT OR IGNORE INTO item VALUES (?)"
_WAITING_ITEMS = 50_000
K = TypeVar("K")
V = TypeVar("V")
IN_MEMORY = 20_000
_ADD_COUNT = """INSERT INTO item VALUES (?, ?, ?)
    ON CONFLICT DO UPDATE SET count = count + excluded.count, value = excluded.value"""


class DiskSet:
    """Beyond 8 MiB it spills into a nameless file in the temporary folder."""

    def __init__(self) -> None:
        self._connection = apsw.Connection("")
        self._connection.execute(
            """PRAGMA cache_size = -8192;
            CREATE TABLE item (value BLOB PRIMARY KEY) WITHOUT ROWID; BEGIN"""
        )
        self._waiting: set[bytes] = set()

    def add(self, item: bytes) -> bool:
        """Returns whether it is new."""
        if item in self._waiting:
            return False
        self._connection.execute(_ADD_ITEM, (item,))
        return bool(self._connection.changes())

    def update(self, items: Iterable[bytes]) -> None:
        self._waiting.update(items)
        if len(self._waiting) >= _WAITING_ITEMS:
            self._write()

    def _write(self) -> apsw.Connection:
        """In their order. One at a time, each hash would cost a page of the file."""
        if self._waiting:
            self._connection.executemany(_ADD_ITEM, zip(sorted(self._waiting)))
            self._waiting.clear()
        return self._connection

    def between(self, first: bytes, last: bytes) -> set[bytes]:
        sql = "SELECT value FROM item WHERE value >= ? AND value <= ?"
        return {row[0] for row in self._write().execute(sql, (first, last))}

    def clear(self) -> None:
        self._write().execute("DELETE FROM item")

    def pop(self) -> bytes | None:
        sql = "DELETE FROM item WHERE value = (SELECT min(value) FROM item) RETURNING value"
        found = self._write().execute(sql).fetchall()
        return found[0][0] if found else None  # type: ignore[return-value]

    def __contains__(self, item: bytes) -> bool:
        sql = "SELECT 1 FROM item WHERE value = ?"
        return item in self._waiting or bool(self._connection.execute(sql, (item,)).fetchall())

    def __iter__(self) -> Iterator[bytes]:
        sql = f"SELECT value FROM item WHERE value > ? ORDER BY value LIMIT {PAGE_ROWS}"
        after = b""
        while page := [row[0] for row in self._write().execute(sql, (after,))]:
            yield from page
            after = page[-1]

    def close(self) -> None:
        self._connection.close()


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


class DiskCounts:
    """Beyond `memory_bytes` it spills into a nameless file in the temporary folder."""

    def __init__(self, memory_bytes: int = 8 * MIB) -> None:
        self._connection = apsw.Connection("")
        self._connection.pragma("cache_size", -memory_bytes // KIB)
        self._connection.pragma("journal_mode", "MEMORY")
        self._connection.execute("CREATE TABLE item (number INTEGER PRIMARY KEY, count, value)")

    def add(self, items: list[tuple[int, int, bytes]]) -> bool:
        """Add all the counts and replace the values. False if the disk would take none of them."""
        try:
            with self._connection:
                self._connection.executemany(_ADD_COUNT, items)
        except (apsw.FullError, apsw.IOError, apsw.CantOpenError):
            return False
        return True

    def get(self, number: int) -> tuple[int, bytes] | None:
        sql = "SELECT count, value FROM item WHERE number = ?"
        return self._connection.execute(sql, (number,)).get  # type: ignore[no-any-return]

    def numbers_of(self, values: Collection[bytes]) -> list[int]:
        found = self._connection.execute("SELECT number, value FROM item")
        return [number for number, value in found if value in values]

    def remove(self, number: int) -> None:
        self._connection.execute("DELETE FROM item WHERE number = ?", (number,))
