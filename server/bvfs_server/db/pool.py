"""The connections of one process. Every use is a transaction that sees at most one tenant."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any
from uuid import UUID

from psycopg.sql import quote
from psycopg_pool import ConnectionPool

from bvfs.catalog.rows import Row, Rows
from bvfs_server.db.connections import LINK_OPTIONS, DbConnection, DbSession, configure, explaining
from bvfs_server.db.migrate import Layout, require_ready

CONNECTIONS = 16
_WAIT_SECONDS = 10


def _begin(*, steady: bool) -> str:
    mode = "REPEATABLE READ READ ONLY" if steady else "READ COMMITTED READ WRITE"
    return f"BEGIN ISOLATION LEVEL {mode}"


@cache
def _settings(layout: Layout, tenant: str) -> str:
    """All that a transaction relies on. `tenant` is SQL.

    Behind a pooler each transaction may get another connection, as some other client left it.
    """
    values = {
        "role": quote(layout.role),
        "search_path": quote(layout.search_path),
        "bvfs.tenant": tenant,
        **dict.fromkeys(("row_security", "synchronous_commit"), "'on'"),
        # The catalog's queries are written for their indexes, and a plan outlives a small table.
        **dict.fromkeys(("jit", "enable_seqscan"), "'off'"),
    }
    calls = (f"pg_catalog.set_config('{name}', {value}, true)" for name, value in values.items())
    return f"SELECT {', '.join(calls)}"


def opening(layout: Layout) -> str:
    """Begins a transaction that only reads, in no tenant."""
    return f"{_begin(steady=True)}; {_settings(layout, quote(''))}"


class Pool:
    """Safe in any thread. While Postgres is away, its methods raise `Unavailable`."""

    def __init__(self, url: str) -> None:
        self._layout = require_ready(url)
        self._connections: ConnectionPool[DbConnection] = ConnectionPool(
            url,
            connection_class=DbConnection,
            kwargs=LINK_OPTIONS,
            min_size=1,
            max_size=CONNECTIONS,
            configure=configure,
            timeout=_WAIT_SECONDS,
            reconnect_timeout=3,  # Its pauses double, so a long try would outlast the outage.
            open=True,
        )

    @contextmanager
    def session(self, tenant: UUID | None, *, steady: bool = False) -> Iterator[DbSession]:
        """Commits on leaving, unless by an error. If `steady`, it only reads, and one commit."""
        with explaining(), self._connections.connection(_WAIT_SECONDS) as connection:
            try:
                session = DbSession(connection)
                session.defer(_begin(steady=steady))
                session.defer(_settings(self._layout, "?"), str(tenant or ""))
                yield session
                session.query("COMMIT")
            finally:
                if connection.broken:  # The idle ones have most likely gone the same way.
                    self._connections.check()

    @contextmanager
    def reading(self, tenant: UUID) -> Iterator[Rows]:
        """The tenant's tree, held still."""
        with self.session(tenant, steady=True) as session:
            yield Rows(session)

    def query(self, tenant: UUID | None, sql: str, *bindings: object) -> list[Row]:
        """One statement, as a transaction of its own."""
        with self.session(tenant) as session:
            return session.query(sql, *bindings)

    def widen(self, more: int) -> None:
        """Allow so many more connections. They are opened only when needed."""
        self._connections.resize(1, self._connections.max_size + more)

    def close(self) -> None:
        self._connections.close()


@dataclass(frozen=True)
class Unheld:
    """A database in which each statement is a transaction of its own."""

    pool: Pool
    tenant: UUID

    def execute(self, statements: str, bindings: Sequence[Any] = (), /) -> list[Row]:
        with self.pool.session(self.tenant) as session:
            return session.execute(statements, bindings)

    def executemany(self, statements: str, rows: Iterable[Sequence[Any]], /) -> None:
        with self.pool.session(self.tenant) as session:
            session.executemany(statements, rows)
