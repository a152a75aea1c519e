"""One Postgres transaction, as the `Database` that the catalog's SQL runs on."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain, count
from typing import Any

from bvfs.catalog.rows import Row
from bvfs_server.db.connections import Connection

_PLACEHOLDER = re.compile(r"\?(\d*)")
_INSERT = re.compile(r"(INSERT INTO .* VALUES )(\([?, ]+\))")
_ROWS_AT_ONCE = 16


@lru_cache(maxsize=1000)
def translated(sql: str) -> str:
    """Number the placeholders, and name the tenant wherever a statement names a key."""
    numbers = count(1)
    sql = _PLACEHOLDER.sub(lambda found: f"${found[1] or next(numbers)}", sql)
    return sql.replace("ON CONFLICT (", "ON CONFLICT (tenant_id, ")


@lru_cache(maxsize=100)
def _widened(sql: str) -> str | None:
    """A plain INSERT, for several rows. Starting a statement costs more than adding a row."""
    parts = _INSERT.fullmatch(sql)
    return translated(parts[1] + ", ".join([parts[2]] * _ROWS_AT_ONCE)) if parts else None


class DbSession:
    """Placeholders are `?`. A tenant's tables need no filter: other tenants' rows are not there."""

    def __init__(self, connection: Connection) -> None:
        self._cursor = connection.cursor()

    def execute(self, statements: str, bindings: Sequence[Any] = (), /) -> list[Row]:
        self._cursor.execute(translated(statements), bindings or None)
        return [] if self._cursor.rownumber is None else self._cursor.fetchall()

    def executemany(self, statements: str, rows: Iterable[Sequence[Any]], /) -> None:
        """All rows travel together, with no round trip between them."""
        rest = list(rows)
        if len(rest) >= _ROWS_AT_ONCE and (wide := _widened(statements)):
            groups = zip(*[iter(rest)] * _ROWS_AT_ONCE, strict=False)
            self._cursor.executemany(wide, [list(chain(*group)) for group in groups])
            del rest[: len(rest) - len(rest) % _ROWS_AT_ONCE]
        if rest:
            self._cursor.executemany(translated(statements), rest)

    def query(self, sql: str, *bindings: Any) -> list[Row]:
        return self.execute(sql, bindings)

    def one(self, sql: str, *bindings: Any) -> Row | None:
        return next(iter(self.execute(sql, bindings)), None)

    def notify(self, channel: str) -> None:
        """Once this commits, the channel's listeners hear the tenant's id."""
        self.query("SELECT pg_notify(?, current_tenant()::text)", channel)
