"""One Postgres transaction, as the `Database` that the catalog's SQL runs on."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import count
from typing import Any

from bvfs.catalog.database import Row
from bvfs_server.db.connections import Connection

_PLACEHOLDER = re.compile(r"\?(\d*)")


@lru_cache(maxsize=1000)
def translated(sql: str) -> str:
    """Number the placeholders, and name the tenant wherever a statement names a key."""
    numbers = count(1)
    sql = _PLACEHOLDER.sub(lambda found: f"${found[1] or next(numbers)}", sql)
    return sql.replace("ON CONFLICT (", "ON CONFLICT (tenant_id, ")


class Session:
    """Placeholders are `?`. A tenant's tables need no filter: other tenants' rows are not there."""

    def __init__(self, connection: Connection) -> None:
        self._cursor = connection.cursor()

    def execute(self, statements: str, bindings: Sequence[Any] = (), /) -> list[Row]:
        self._cursor.execute(translated(statements), bindings or None)
        return [] if self._cursor.rownumber is None else self._cursor.fetchall()

    def executemany(self, statements: str, rows: Iterable[Sequence[Any]], /) -> None:
        """All rows travel together, at the cost of one round trip."""
        self._cursor.executemany(translated(statements), rows)

    def query(self, sql: str, *bindings: Any) -> list[Row]:
        return self.execute(sql, bindings)

    def one(self, sql: str, *bindings: Any) -> Row | None:
        return next(iter(self.execute(sql, bindings)), None)
