"""Counted values by number, too many for memory."""

from collections.abc import Collection

import apsw

from bvfs.model.limits import KIB, MIB

_ADD = """INSERT INTO item VALUES (?, ?, ?)
    ON CONFLICT DO UPDATE SET count = count + excluded.count, value = excluded.value"""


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
                self._connection.executemany(_ADD, items)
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
