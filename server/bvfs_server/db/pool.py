"""The connections of one process. Every use is a transaction that sees at most one tenant."""

from collections.abc import Iterator
from contextlib import contextmanager
from uuid import UUID

from psycopg_pool import ConnectionPool

from bvfs_server.db.connections import LINK_OPTIONS, Connection, confine, explaining
from bvfs_server.db.migrate import require_ready
from bvfs_server.db.session import Session

CONNECTIONS = 16
_WAIT_SECONDS = 10


class Pool:
    """Safe in any thread. While Postgres is away, its methods raise `Unavailable`."""

    def __init__(self, url: str) -> None:
        require_ready(url)
        self._connections: ConnectionPool[Connection] = ConnectionPool(
            url,
            kwargs=LINK_OPTIONS,
            min_size=1,
            max_size=CONNECTIONS,
            configure=confine,
            timeout=_WAIT_SECONDS,
            reconnect_timeout=3,  # Its pauses double, so a long try would outlast the outage.
            open=True,
        )

    @contextmanager
    def session(self, tenant: UUID | None, *, steady: bool = False) -> Iterator[Session]:
        """Commits on leaving, unless by an error. If `steady`, it only reads, and one commit."""
        mode = "ISOLATION LEVEL REPEATABLE READ READ ONLY" if steady else ""
        setting = UUID(int=tenant.int) if tenant else ""  # It goes into the statement's text.
        with explaining(), self._connections.connection(_WAIT_SECONDS) as connection:
            try:
                connection.execute(f"BEGIN {mode}; SET LOCAL bvfs.tenant = '{setting}'")
                yield Session(connection)
            finally:
                if connection.broken:  # The idle ones have most likely gone the same way.
                    self._connections.check()

    def close(self) -> None:
        self._connections.close()
