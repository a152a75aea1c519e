"""The tallies of large activities, so that the timeline counts each only once.

It is only a cache. Whatever fails here, the caller counts again.
"""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import apsw

from bvfs.model.limits import GIB
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.namespace.history.tallies import Tally

_MOST_ACTIVITIES = 500
_PATIENCE_MS = 1000
_SPARE_DISK = GIB  # Writes need the last of the room more.
_TABLES = """PRAGMA auto_vacuum = FULL;
CREATE TABLE IF NOT EXISTS activity (
    number INTEGER PRIMARY KEY, id INTEGER NOT NULL UNIQUE, last INTEGER NOT NULL, key BLOB NOT NULL
);
CREATE TABLE IF NOT EXISTS tally (
    activity INTEGER NOT NULL, path BLOB NOT NULL, data BLOB NOT NULL, PRIMARY KEY (activity, path)
) WITHOUT ROWID;"""
_FIND = """SELECT (SELECT data FROM tally WHERE activity = number AND path = ?)
    FROM activity WHERE id = ? AND key = ?"""
_STALE = f"""SELECT number FROM activity WHERE id = ? OR number NOT IN
    (SELECT number FROM activity ORDER BY last DESC LIMIT {_MOST_ACTIVITIES - 1})"""


class TallyCache:
    """A `key` stands for all that an activity's tallies depend on."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection: apsw.Connection | None = None

    def find(self, activity: int, key: bytes, top: bytes, everything: bool) -> Tally | None:
        if self._connection or self._path.exists():
            with self._forgiving():
                for (data,) in list(self._database().execute(_FIND, (top, activity, key))):
                    return Tally(*from_bytes(data)[-everything]) if data else Tally()
        return None

    def has_room(self) -> bool:
        return shutil.disk_usage(self._path.parent).free > _SPARE_DISK

    def keep(
        self, activity: int, last: int, key: bytes, tallies: Iterable[tuple[bytes, Tally, Tally]]
    ) -> None:
        found = sorted((path, to_bytes([*dict.fromkeys(both)])) for path, *both in tallies)
        with self._forgiving():
            self._path.touch(0o600)
            self._database().execute(_TABLES)
            with self._database() as database:
                stale = list(database.execute(_STALE, (activity,)))
                database.executemany("DELETE FROM tally WHERE activity = ?", stale)
                database.executemany("DELETE FROM activity WHERE number = ?", stale)
                database.execute(
                    "INSERT INTO activity VALUES (NULL, ?, ?, ?)", (activity, last, key)
                )
                number = database.last_insert_rowid()
                add = "INSERT INTO tally VALUES (?, ?, ?)"
                database.executemany(add, ((number, *row) for row in found))

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _database(self) -> apsw.Connection:
        if not self._connection:
            self._connection = apsw.Connection(str(self._path))
            self._connection.set_busy_timeout(_PATIENCE_MS)
        return self._connection

    @contextmanager
    def _forgiving(self) -> Iterator[None]:
        try:
            yield
        except (apsw.CorruptError, apsw.NotADBError, ValueError, TypeError):
            self.close()
            with suppress(OSError):
                self._path.unlink()
        except (apsw.Error, OSError):  # It is busy, the disk is full, or it cannot be written.
            pass
