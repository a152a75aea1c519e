"""A set too large for memory, for work that goes over a whole vault."""

from collections.abc import Iterable, Iterator

import apsw

from bvfs.catalog.rows import PAGE_ROWS

_ADD = "INSERT OR IGNORE INTO item VALUES (?)"
_WAITING_ITEMS = 50_000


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
        self._connection.execute(_ADD, (item,))
        return bool(self._connection.changes())

    def update(self, items: Iterable[bytes]) -> None:
        self._waiting.update(items)
        if len(self._waiting) >= _WAITING_ITEMS:
            self._write()

    def _write(self) -> apsw.Connection:
        """In their order. One at a time, each hash would cost a page of the file."""
        if self._waiting:
            self._connection.executemany(_ADD, zip(sorted(self._waiting)))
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
