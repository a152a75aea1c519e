"""Opening a SQLite catalog, to read it or to hold its one writing connection."""

import errno
import os
import shlex
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, TypeVarTuple

import apsw

from bvfs.catalog import replication
from bvfs.catalog.rows import Database, Rows
from bvfs.catalog.sqlite import checksums, schema, wal_guard
from bvfs.catalog.tables import activities, clocks
from bvfs.catalog.transaction import Transaction
from bvfs.model import clock
from bvfs.model.errors import BvfsError, DiskFull, NewerFormat
from bvfs.model.text import shown

T = TypeVar("T")
Args = TypeVarTuple("Args")
_BUSY_MS = 10_000
_CHECKING_CACHE_KIB = 128 << 10
_JOB_WAL_BYTES = 64 << 20  # Each read of a page searches the WAL, at a cost that grows with it.
_KEPT_WAL_BYTES = 4 << 20  # Writing over a file syncs faster than adding to it.
_BAD_PAGE = "a page does not match its checksum"
_BAD_LOG = "its log has changed on the disk"


class CatalogDamaged(BvfsError):
    def __init__(self, path: Path, why: str) -> None:
        cause = f"The catalog {shown(str(path))} is damaged, and cannot be used: {why}"
        super().__init__(errno.EIO, cause, f"Unmount the vault. Then {_remedy(path)}")


class NewerOrDamaged(NewerFormat):
    """A later format may have other checksums, and a damaged header may have any number."""

    def __init__(self, path: Path, found: int) -> None:
        otherwise = f". If no newer release has used it, it is damaged, and {_remedy(path)}"
        what = f"The catalog {shown(str(path))}"
        super().__init__(what, found, len(schema.MIGRATIONS), otherwise)


def _remedy(path: Path) -> str:
    command = f"bvfs recover --vault {shown(shlex.quote(str(path.parent)))} --take-over"
    return f"`{command}` brings the catalog back from the store or the server"


def _damage(error: apsw.Error) -> str | None:
    if getattr(error, "extendedresult", None) == apsw.SQLITE_IOERR_DATA:
        return _BAD_PAGE
    # Our own statements are sound, so the last of these is about the file's header.
    unreadable = isinstance(error, apsw.CorruptError | apsw.NotADBError)
    return str(error) if unreadable or "unsupported file format" in str(error) else None


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into ours."""
    try:
        yield
    except apsw.Error as error:
        full = getattr(error, "extendedresult", None) == apsw.SQLITE_IOERR_SHMSIZE
        if full or isinstance(error, apsw.FullError):
            raise DiskFull from error
        missing = isinstance(error, apsw.CantOpenError) and not path.exists()
        if why := "its file is missing" if missing else _damage(error):
            raise CatalogDamaged(path, why) from error
        cause = f"The catalog {shown(str(path))} cannot be used: {error}"
        raise BvfsError(errno.EIO, cause, "Check the disk that holds the vault") from error


def _connect(path: Path, flags: int = apsw.SQLITE_OPEN_READWRITE) -> apsw.Connection:
    wal_guard.restore_log(path)
    connection = apsw.Connection(str(path), flags=flags, statementcachesize=200)
    connection.set_busy_timeout(_BUSY_MS)
    connection.execute("PRAGMA temp_store = MEMORY")
    return connection


def _unverified(path: Path) -> apsw.Connection:
    connection = _connect(path)
    connection.pragma("checksum_verification", False)
    return connection


def _keep_log(connection: apsw.Connection) -> None:
    """The last connection to close would copy the WAL into the file, and delete it."""
    connection.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1)


def _format_of(connection: apsw.Connection, path: Path) -> int:
    try:
        found: int = connection.pragma("user_version")
    except apsw.IOError as error:
        with closing(_unverified(path)) as unverified:
            if (found := unverified.pragma("user_version")) <= len(schema.MIGRATIONS):
                raise
        raise NewerOrDamaged(path, found) from error
    if found > len(schema.MIGRATIONS):
        raise NewerFormat(f"The catalog {shown(str(path))}", found, len(schema.MIGRATIONS))
    return found


def _existing_format(connection: apsw.Connection, path: Path) -> int:
    if found := _format_of(connection, path):
        return found
    raise apsw.NotADBError("it is empty")


def _migrate(connection: apsw.Connection, path: Path, upto: int | None = None) -> None:
    for number in range(_format_of(connection, path), upto or len(schema.MIGRATIONS)):
        with connection:
            connection.execute(schema.MIGRATIONS[number])
            if number == 1:
                clocks.find_setbacks_in_format_1(connection)
                activities.find_in_format_1(connection)
            connection.pragma("user_version", number + 1)


def create_catalog(path: Path, format_: int | None = None) -> None:
    with explaining(path):
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        connection = _connect(path)
        connection.reserve_bytes(reserve=checksums.RESERVED_BYTES)
        connection.pragma("auto_vacuum", "INCREMENTAL")
        connection.pragma("application_id", schema.APPLICATION_ID)
        connection.pragma("journal_mode", "WAL")
        _migrate(connection, path, format_)
        connection.close()


def rewrite_catalog(path: Path) -> None:
    """Write every page afresh with a checksum, whatever it had, and every index from its table.

    A crash leaves the old or the new. The disk and the temporary folder need room for a copy.
    """
    with explaining(path), closing(_unverified(path)) as connection:
        _existing_format(connection, path)
        connection.reserve_bytes(reserve=checksums.RESERVED_BYTES)
        connection.execute("PRAGMA temp_store = FILE; PRAGMA cache_size = -32768")
        try:
            connection.execute("REINDEX; VACUUM")
        finally:
            with suppress(apsw.BusyError):
                connection.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_TRUNCATE)


def remove_catalog(path: Path) -> None:
    wal_guard.unlink_log(path)
    for suffix in "-wal", "-shm", "-journal", "":
        Path(f"{path}{suffix}").unlink(missing_ok=True)


class _Filling:
    """Rows that do not fit their table raise ValueError: the fault is theirs, not the disk's."""

    def __init__(self, connection: apsw.Connection) -> None:
        self.execute, self._connection = connection.execute, connection

    def executemany(self, statements: str, rows: Iterable[Sequence[Any]], /) -> None:
        try:
            self._connection.executemany(statements, rows)
        except (apsw.BindingsError, apsw.ConstraintError, apsw.MismatchError, apsw.SQLError) as e:
            raise ValueError(str(e)) from e


@contextmanager
def _chunks_set_aside(connection: apsw.Connection) -> Iterator[None]:
    """Chunks arrive pack by pack but are keyed by hash, so each would cost a page of the file.

    A temporary table of the same name takes them in the order of arrival, to be sorted once.
    """
    columns = ", ".join(
        f"{name} {kind} {'NOT NULL' * required}"
        for _, name, kind, required, *_ in connection.execute("PRAGMA table_info(chunk)")
    )
    indexes = connection.execute(
        "SELECT name, sql FROM sqlite_schema WHERE type = 'index' AND tbl_name = 'chunk'"
    ).fetchall()
    connection.execute(
        f"""CREATE TEMP TABLE chunk ({columns}, PRIMARY KEY (pack, id)) STRICT, WITHOUT ROWID;
        PRAGMA temp.cache_size = -16384"""
    )
    yield
    for name, _ in indexes:
        connection.execute(f"DROP INDEX {name!s}")
    connection.execute(
        "INSERT INTO main.chunk SELECT * FROM temp.chunk ORDER BY id, pack; DROP TABLE temp.chunk"
    )
    for _, sql in indexes:
        connection.execute(str(sql))


@contextmanager
def filling_catalog(path: Path, format_: int) -> Iterator[Database]:
    """A new catalog, to fill with rows of that format. It ends as one current, synced file."""
    if format_ > len(schema.MIGRATIONS):
        raise NewerFormat("The catalog in the store", format_, len(schema.MIGRATIONS))
    remove_catalog(path)
    try:
        create_catalog(path, format_)
        with explaining(path), closing(_connect(path)) as connection:
            connection.execute("PRAGMA temp_store = FILE; PRAGMA cache_size = -32768")
            # A WAL would take in the whole catalog, and each page would be written twice.
            connection.pragma("journal_mode", "DELETE")
            # On a full disk SQLite rolls back by itself, and a second rollback would hide why.
            connection.execute("BEGIN")
            with _chunks_set_aside(connection):
                yield _Filling(connection)
            connection.execute("COMMIT")
            _migrate(connection, path)
            replication.resume_counters(connection)
            connection.pragma("journal_mode", "WAL")
    except BaseException as error:
        remove_catalog(path)
        if isinstance(error, DiskFull):
            cause = "The disk that holds the vault, or the temporary folder, is full"
            raise BvfsError(errno.ENOSPC, cause, "Free some space, or set TMPDIR") from error
        raise


class CatalogReader(Rows):
    """A connection of its own, which sees what has been committed. Any process may have one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with explaining(path):
            seen = wal_guard.commits_seen(path)
            self._connection = connection = _connect(path)
            _keep_log(connection)
            connection.pragma("query_only", True)
            self.outdated = _existing_format(connection, path) < len(schema.MIGRATIONS)
            self.has_checksums = checksums.are_verified(connection)
            self.has_lost_commits = wal_guard.commits_in(connection) < seen
            # A connection that knows of no checksums would write none, though they came meanwhile.
            # After a crash the WAL waits for the next writer, so that its link never goes stale.
            if self.has_checksums and not (self.has_lost_commits or wal_guard.is_linked(path)):
                connection.config(apsw.SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 0)
        super().__init__(connection)

    @contextmanager
    def steady(self) -> Iterator[None]:
        """Read one commit throughout. The WAL cannot shrink meanwhile, so do not wait inside."""
        with explaining(self._path), self._connection:
            yield

    def corruption(self, *, indexes: bool = True) -> list[str]:
        """What SQLite finds wrong with the file itself. It reads every page that is in use.

        With `indexes`, it also compares each with its table, which takes several times as long.
        """
        # It looks up each chunk in the index by pack, and so all over that index.
        usual = self._connection.pragma("cache_size")
        self._connection.pragma("cache_size", -_CHECKING_CACHE_KIB)
        try:
            found = self.query(f"PRAGMA {'integrity_check' if indexes else 'quick_check'}")
            return [fault for (fault,) in found if fault != "ok"]
        except apsw.Error as error:
            if why := _damage(error):
                return [why]
            raise
        finally:
            self._connection.pragma("cache_size", usual)

    def close(self) -> None:
        self._connection.close()


class Catalog:
    """The writing connection, with a transaction always open.

    It remembers the steps since the last commit. SQLite rolls a whole transaction back when the
    disk is full, and running them again loses nothing; running all but the last undoes a step
    that failed half-way, with no savepoint to pay for on each request.
    """

    def __init__(self, path: Path, device: bytes, *, witnessed: bool = False) -> None:
        """If `witnessed`, it counts its commits, and the witness follows it from here on."""
        self.path = path
        self._witness = wal_guard.Witness(path) if witnessed else None
        self._unsummed = 0  # The WAL's frames, if the last commit added any.
        self._log_is_sound = True
        self._steps: list[tuple[Callable[..., object], tuple[Any, ...]]] = []
        self.wal_bytes = 0
        with explaining(path):
            self._connection = connection = _connect(path)
            _existing_format(connection, path)
            wal_guard.unlink_log(path)
            if checksums.are_verified(connection):
                wal_guard.link_log(path)
            _migrate(connection, path)
            # Syncing and checkpoints happen in threads, and no page reaches the WAL before COMMIT.
            connection.execute(
                "PRAGMA synchronous = NORMAL; PRAGMA cache_spill = OFF; PRAGMA cache_size = -16384"
            )
            connection.pragma("journal_size_limit", _KEPT_WAL_BYTES)
            connection.pragma("secure_delete", True)  # A spool row holds a file's bytes.
            # apsw crashes if the garbage collector closes a connection that has hooks.
            self._close_connection = weakref.finalize(self, connection.close)
            connection.set_wal_hook(self._note_wal_size)
            self.has_checksums = checksums.are_verified(connection)
            self.commits = wal_guard.commits_in(connection)
            connection.execute("BEGIN")
            self.tx = Transaction(connection, device)
            self._committed_seq = self.tx.head()
            connection.set_rollback_hook(self._note_rollback)
            self._checkpointer = _connect(path)
            _format_of(self._checkpointer, path)  # Until it has read, it knows of no WAL.
        self._wal = os.open(f"{path}-wal", os.O_RDONLY)
        self._log_sums = checksums.LogSums(self._wal)
        self.sync()  # A killed process may have left a commit unsynced, and we are to act on it.

    def _note_wal_size(self, _connection: apsw.Connection, _name: str, frames: int) -> int:
        self.wal_bytes = frames * checksums.WAL_FRAME_BYTES
        self._unsummed = frames
        return apsw.SQLITE_OK

    def _note_rollback(self) -> None:
        self.tx.torn = True

    @property
    def uncommitted(self) -> int:
        return len(self._steps)

    def run(self, step: Callable[[Transaction, *Args], T], *args: *Args) -> T:
        """Run all of a step or none of it. Run again on the same rows, it must do the same."""
        tx = self.tx
        if tx.torn:
            self._replay()
        before = tx.writes
        try:
            result = step(tx, *args)
        except BaseException:
            if tx.writes != before or tx.torn:
                self._replay()
            raise
        self._steps.append((step, args))
        return result

    def _replay(self) -> None:
        with explaining(self.path):
            if self._connection.in_transaction:
                self._connection.execute("ROLLBACK")
            try:
                self._connection.execute("BEGIN")
                self.tx.reload()
                for step, args in self._steps:
                    step(self.tx, *args)
            except BaseException:
                self.tx.torn = True
                raise

    def commit(self) -> None:
        """Write to the WAL, without syncing it. If that fails, the steps stay uncommitted."""
        self._require_log(True)
        if self.tx.torn:
            self._replay()
        with explaining(self.path):
            try:
                self.tx.end_commit()
                if self.tx.head() != self._committed_seq:
                    clocks.note_reading(self.tx, clock.read())
                if self._steps and self._witness:
                    self._connection.execute(wal_guard.COUNT_COMMIT)
                self._connection.execute("COMMIT")
            except apsw.Error:
                self._replay()
                raise
            self.commits += bool(self._steps)
            self._committed_seq = self.tx.head()
            self._steps.clear()
            self._connection.execute("BEGIN")
        if self._unsummed:
            self._log_sums.add(self._unsummed)
            self._unsummed = 0

    def commit_part(self) -> None:
        """Commit part of a long job that has no loop to checkpoint for it. It may block."""
        self.commit()
        if self.wal_bytes > _JOB_WAL_BYTES:
            self.checkpoint()
            self.restart_wal()

    def sync(self) -> None:
        """Make every commit durable. It blocks, and is safe in another thread."""
        commits = self.commits
        os.fdatasync(self._wal)
        self.durable_commits = commits
        if self._witness:
            self._witness.note(commits)

    def verify_log(self) -> None:
        """Raise unless the WAL holds what was written. It blocks, and is safe in another thread."""
        self._require_log(self._log_sums.verify())

    def _require_log(self, is_sound: bool) -> None:
        """The next start drops all that follows a damaged frame, so nothing more may follow it."""
        if not is_sound:
            self._log_is_sound = False
        if not self._log_is_sound:
            next_step = "Mount the vault again, which takes it back to the commit before the damage"
            cause = f"The catalog {shown(str(self.path))} is damaged: {_BAD_LOG}"
            raise BvfsError(errno.EIO, cause, next_step)

    def checkpoint(self) -> None:
        """Copy the WAL into the main file. It blocks, and is safe in another thread."""
        self._require_log(self._log_sums.verify_new())
        with explaining(self.path):
            self._checkpointer.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_PASSIVE)

    def restart_wal(self) -> None:
        """Let the next commit start the WAL afresh, if all of it has been checkpointed."""
        if not self._steps:
            self.commit()  # SQLite decides by what it saw at the transaction's first read.
            self.wal_bytes = 0

    def drop_cache(self) -> None:
        self._connection.release_memory()

    def empty_wal(self) -> bool:
        """Cut a checkpointed WAL to nothing. False if a reader or a step still needs it."""
        if self._steps:
            return False
        self.commit()  # It ends this connection's own reading.
        self._checkpointer.set_busy_timeout(0)
        with explaining(self.path), suppress(apsw.BusyError):
            self._checkpointer.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_TRUNCATE)
            return True
        return False

    def close(self) -> None:
        try:
            self._require_log(self._log_sums.verify_new())
        except (BvfsError, OSError):
            self._log_is_sound = False
            _keep_log(self._checkpointer)
        if self._witness:
            self._witness.close()
        self._close_connection()
        if self._log_is_sound:
            # Or a reader that outlives us would do it, and another program's writes no checksums.
            with suppress(apsw.Error):
                self._checkpointer.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_PASSIVE)
        with suppress(OSError):
            wal_guard.unlink_log(self.path)
        # Last, so that it alone writes the file: only a writer learns at once of new checksums.
        self._checkpointer.close()
        os.close(self._wal)
