"""A set too large for memory, for work that goes over a whole vault."""

from collections.abc import Iterable, Iterator

import apsw

from bvfs.catalog.rows import PAGE_ROWS

_ADD = "INSERT OR IGNORE INTO item VALUES (?)"


class DiskSet:
    """Beyond 8 MiB it spills into a nameless file in the temporary folder."""

    def __init__(self) -> None:
        self._connection = apsw.Connection("")
        self._connection.execute(
            """PRAGMA cache_size = -8192;
            CREATE TABLE item (value BLOB PRIMARY KEY) WITHOUT ROWID; BEGIN"""
        )

    def add(self, item: bytes) -> bool:
        """Returns whether it is new."""
        self._connection.execute(_ADD, (item,))
        return bool(self._connection.changes())

    def update(self, items: Iterable[bytes]) -> None:
        self._connection.executemany(_ADD, [(item,) for item in items])

    def between(self, first: bytes, last: bytes) -> set[bytes]:
        sql = "SELECT value FROM item WHERE value >= ? AND value <= ?"
        return {row[0] for row in self._connection.execute(sql, (first, last))}

    def clear(self) -> None:
        self._connection.execute("DELETE FROM item")

    def pop(self) -> bytes | None:
        sql = "DELETE FROM item WHERE value = (SELECT min(value) FROM item) RETURNING value"
        found = self._connection.execute(sql).fetchall()
        return found[0][0] if found else None  # type: ignore[return-value]

    def __contains__(self, item: bytes) -> bool:
        sql = "SELECT 1 FROM item WHERE value = ?"
        return bool(self._connection.execute(sql, (item,)).fetchall())

    def __iter__(self) -> Iterator[bytes]:
        sql = f"SELECT value FROM item WHERE value > ? ORDER BY value LIMIT {PAGE_ROWS}"
        after = b""
        while page := [row[0] for row in self._connection.execute(sql, (after,))]:
            yield from page
            after = page[-1]

    def close(self) -> None:
        self._connection.close()
