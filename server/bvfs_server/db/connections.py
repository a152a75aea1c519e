"""Connections that take SQL and values as SQLite does, and their failures as our errors."""

import errno
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, count
from typing import Any

import psycopg
from psycopg.errors import CheckViolation, InsufficientPrivilege, ProgramLimitExceeded
from psycopg.types.numeric import Int8BinaryDumper, Int8Dumper, IntLoader

from bvfs.catalog.rows import Row
from bvfs.model.errors import BvfsError
from bvfs_server.errors import Invalid, OverQuota, Unavailable

Connection = psycopg.Connection[Row]

# A link that falls silent is given up, and with it any lock that it holds.
LINK_OPTIONS = {
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 30_000,
    "application_name": "bvfs-server",
    "autocommit": True,
    "prepare_threshold": None,  # Behind a pooler, a statement's name may be another client's.
}
BACKEND = "SELECT pg_backend_pid()"
_PLACEHOLDER = re.compile(r"\?(\d*)")
_INSERT = re.compile(r"(INSERT INTO .* VALUES )(\([?, ]+\))")
_ROWS_AT_ONCE = 16


@contextmanager
def explaining() -> Iterator[None]:
    try:
        yield
    except (psycopg.DataError, ProgramLimitExceeded, UnicodeEncodeError) as error:
        raise Invalid("A value has a NUL or a bad character in it, or is out of range") from error
    except CheckViolation as error:
        if error.diag.constraint_name != "quota":
            raise
        raise OverQuota(int(error.diag.message_detail or 0)) from error
    except InsufficientPrivilege as error:
        cause = f"Postgres refuses: {error.diag.message_primary}"
        next_step = "Connect as the owner of the database, and run `bvfs-server migrate`"
        raise BvfsError(errno.EIO, cause, next_step) from error
    except psycopg.OperationalError as error:
        raise Unavailable("Postgres", str(error).partition("\n")[0]) from error


def connect(url: str) -> Connection:
    """A connection with the rights of the URL's own user."""
    try:
        with explaining():
            return psycopg.connect(url, **LINK_OPTIONS)  # type: ignore[arg-type]
    except psycopg.ProgrammingError:  # Its text quotes the URL, and so the password.
        next_step = "Write it as postgresql://USER:PASSWORD@HOST/DATABASE"
        raise Invalid("BVFS_DATABASE_URL cannot be read", next_step) from None


def is_direct(connection: psycopg.BaseConnection[Any], backend: list[Row]) -> bool:
    """Whether one Postgres process serves it for life, given its answer to `BACKEND`.

    A pooler greets its client with a process id of its own making.
    """
    return backend == [(connection.info.backend_pid,)]


def configure(connection: Connection) -> None:
    """Only speed may rest on what this leaves in Postgres: see `pool.opening` for the rest."""
    if is_direct(connection, connection.execute(BACKEND).fetchall()):
        connection.execute("SET tcp_keepalives_idle = 10; SET tcp_user_timeout = 30000")
        connection.prepare_threshold = 5
    connection.cursor_factory = psycopg.RawCursor
    # One type for all integers, or a statement is prepared anew for each mix of sizes.
    # Lists go as text, and would otherwise keep the width of the first that a cursor has sent.
    connection.adapters.register_dumper(int, Int8Dumper)
    connection.adapters.register_dumper(int, Int8BinaryDumper)
    connection.adapters.register_dumper(bool, Int8BinaryDumper)
    connection.adapters.register_loader("numeric", IntLoader)  # What `sum` gives.
    connection.prepared_max = 300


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
    """One Postgres transaction, as the `Database` that the catalog's SQL runs on.

    Placeholders are `?`. A tenant's tables need no filter: other tenants' rows are not there.
    """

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
