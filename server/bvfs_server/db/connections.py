"""Connections that take SQL and values as SQLite does, and their failures as our errors."""

import errno
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import chain, count
from typing import Any

import psycopg
from psycopg.errors import CheckViolation, InsufficientPrivilege, ProgramLimitExceeded
from psycopg.types.numeric import Int8BinaryDumper, Int8Dumper, IntLoader

from bvfs.catalog.rows import Row
from bvfs.model.errors import BvfsError
from bvfs_server.db.pipelines import Pipeline, Statement
from bvfs_server.errors import Invalid, Misuse, OverQuota, Unavailable


class DbConnection(psycopg.Connection[Row]):
    statements: Pipeline  # From `configure` on.


# A link that falls silent is given up, and with it any lock that it holds.
LINK_OPTIONS = {
    "connect_timeout": 5,
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 30_000,
    "application_name": "bvfs-server",
    "autocommit": True,
    "prepare_threshold": None,  # `Pipeline` prepares statements, where no pooler is in between.
}
BACKEND = "SELECT pg_backend_pid()"
_PLACEHOLDER = re.compile(r"\?(\d*)")
_INSERT = re.compile(r"(INSERT INTO .* VALUES )(\([?, ]+\))")
_EFFECTS = re.compile(r"FOR (UPDATE|SHARE|NO KEY|KEY)|\bpg_|set_config|enter_space")
_ROWS_AT_ONCE = 16
_STATEMENTS_AT_ONCE = 500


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


def connect(url: str) -> DbConnection:
    """A connection with the rights of the URL's own user."""
    try:
        with explaining():
            return DbConnection.connect(url, **LINK_OPTIONS)  # type: ignore[arg-type]
    except psycopg.ProgrammingError:  # Its text quotes the URL, and so the password.
        next_step = "Write it as postgresql://USER:PASSWORD@HOST/DATABASE"
        raise Misuse("BVFS_DATABASE_URL cannot be read", next_step) from None


def is_direct(connection: psycopg.BaseConnection[Any], backend: list[Row]) -> bool:
    """Whether one Postgres process serves it for life, given its answer to `BACKEND`.

    A pooler greets its client with a process id of its own making.
    """
    return backend == [(connection.info.backend_pid,)]


def configure(connection: DbConnection) -> None:
    """Only speed may rest on what this leaves in Postgres: see `pool.opening` for the rest."""
    if direct := is_direct(connection, connection.execute(BACKEND).fetchall()):
        connection.execute("SET tcp_keepalives_idle = 10; SET tcp_user_timeout = 30000")
    # One type for all integers, or a statement is prepared anew for each mix of sizes.
    # Lists go as text, and would otherwise keep the width of the first that a cursor has sent.
    connection.adapters.register_dumper(int, Int8Dumper)
    connection.adapters.register_dumper(int, Int8BinaryDumper)
    connection.adapters.register_dumper(bool, Int8BinaryDumper)
    connection.adapters.register_loader("numeric", IntLoader)  # What `sum` gives.
    # Behind a pooler, a statement's name may be another client's.
    connection.statements = Pipeline(connection, prepares=direct)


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
    return parts[1] + ", ".join([parts[2]] * _ROWS_AT_ONCE) if parts else None


@lru_cache(maxsize=1000)
def _is_plain_read(sql: str) -> bool:
    return sql.startswith("SELECT") and not _EFFECTS.search(sql)


class DbSession:
    """One Postgres transaction, as the `Database` that the catalog's SQL runs on.

    Placeholders are `?`. A tenant's tables need no filter: other tenants' rows are not there.
    """

    def __init__(self, connection: DbConnection) -> None:
        self._pipeline = connection.statements
        self._unsent: list[Statement] = []
        self._expected: dict[str, tuple[Sequence[Any], Statement]] = {}

    def execute(self, statements: str, bindings: Sequence[Any] = (), /) -> list[Row]:
        """One statement. Those that waited travel with it."""
        expected, statement = self._expected.pop(statements, (None, None))
        if statement is None or expected != bindings:
            if not _is_plain_read(statements):
                self._expected.clear()
            statement = self._add(statements, bindings)
        if not hasattr(statement, "rows"):
            self.send()
        return statement.rows

    def executemany(self, statements: str, rows: Iterable[Sequence[Any]], /) -> None:
        """Like `defer`, for each row."""
        rest = list(rows)
        if len(rest) >= _ROWS_AT_ONCE and (wide := _widened(statements)):
            for group in zip(*[iter(rest)] * _ROWS_AT_ONCE, strict=False):
                self.defer(wide, *chain(*group))
            del rest[: len(rest) - len(rest) % _ROWS_AT_ONCE]
        for row in rest:
            self.defer(statements, *row)

    def defer(self, sql: str, *bindings: Any) -> None:
        """It travels with the next statement whose rows are needed, or with the commit.

        If it fails, that one raises.
        """
        self._expected.clear()
        self._add(sql, bindings)

    def expect(self, *reads: Callable[["DbSession"], object]) -> None:
        """Let what these calls will ask travel with the next statement. Make them as usual later.

        Each is rehearsed on a session that has no rows. Only speed rests on the rehearsal, since
        any write or lock drops the rows that were read ahead of it.
        """
        rehearsal = _Rehearsal()
        for read in reads:
            with suppress(LookupError, ValueError, BvfsError):  # It missed a row.
                read(rehearsal)
        for sql, bindings in rehearsal.asked.items():
            self._expected[sql] = bindings, self._add(sql, bindings)

    def send(self) -> None:
        """Run all that waits."""
        if unsent := self._unsent:
            self._unsent = []
            self._pipeline.send(unsent)

    def _add(self, sql: str, bindings: Sequence[Any]) -> Statement:
        if len(self._unsent) >= _STATEMENTS_AT_ONCE:
            self.send()
        self._unsent.append(statement := self._pipeline.statement(translated(sql), bindings))
        return statement

    def query(self, sql: str, *bindings: Any) -> list[Row]:
        return self.execute(sql, bindings)

    def one(self, sql: str, *bindings: Any) -> Row | None:
        return next(iter(self.execute(sql, bindings)), None)

    def notify(self, channel: str) -> None:
        """Once this commits, the channel's listeners hear the tenant's id."""
        self.defer("SELECT pg_notify(?, current_tenant()::text)", channel)


class _Rehearsal(DbSession):
    def __init__(self) -> None:
        self.asked: dict[str, Sequence[Any]] = {}

    def execute(self, statements: str, bindings: Sequence[Any] = (), /) -> list[Row]:
        assert _is_plain_read(statements)
        self.asked.setdefault(statements, bindings)
        return []
