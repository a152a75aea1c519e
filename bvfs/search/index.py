"""The index file: the tree's paths as of one seq, and what was read from each distinct content.

All of it can be made again, so a file that is damaged, or of another format, is thrown away.
"""

import errno
import fcntl
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import apsw

from bvfs.catalog.rows import Row
from bvfs.catalog.sqlite.connection import remove_catalog
from bvfs.catalog.tables import gaps
from bvfs.model.errors import BvfsError, DiskFull
from bvfs.model.progress import Progress
from bvfs.model.text import shown
from bvfs.search.file_tree import File, FileTree, Scope

FORMAT = 3  # It rises with the tables, and with what counts as text, a word or a trigram.
_BUSY_MS = 10_000
_BATCH_SECONDS = 1  # What is lost if the process is killed.
_NO_TEXT = "content = '', contentless_delete = 1"
_SCHEMA = f"""
CREATE TABLE fact (name TEXT PRIMARY KEY, value ANY) STRICT, WITHOUT ROWID;

CREATE TABLE file (
    id INTEGER PRIMARY KEY, path BLOB NOT NULL UNIQUE, node BLOB NOT NULL,
    version INTEGER NOT NULL, scratch INTEGER NOT NULL,
    content INTEGER  -- A folder has none.
) STRICT;
CREATE INDEX file_content ON file (content, scratch);
CREATE VIRTUAL TABLE names USING fts5(text, tokenize = ascii, {_NO_TEXT});

CREATE TABLE content (
    id INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, state INTEGER NOT NULL DEFAULT 0,
    skipped TEXT  -- Why it has no words.
) STRICT;
CREATE INDEX content_state ON content (state);
CREATE TABLE document (content INTEGER PRIMARY KEY, text BLOB NOT NULL) STRICT;
CREATE VIRTUAL TABLE words USING fts5(text, tokenize = ascii, {_NO_TEXT});
CREATE VIRTUAL TABLE trigrams USING fts5(
    text, tokenize = 'trigram case_sensitive 1', detail = none, {_NO_TEXT}
);

CREATE TABLE embedded (content INTEGER PRIMARY KEY) STRICT;
CREATE TABLE vector (id INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, data BLOB NOT NULL) STRICT;
CREATE TABLE passage (
    content INTEGER NOT NULL, start INTEGER NOT NULL, vector INTEGER NOT NULL,
    PRIMARY KEY (content, start)
) STRICT, WITHOUT ROWID;
CREATE INDEX passage_vector ON passage (vector);
"""

FILE_COLUMNS = "f.path, f.node, f.version, f.scratch"
# The `+` keeps SQLite from walking a whole folder to find a few matches in it.
IN_SCOPE = "f.scratch <= :everything AND (+f.path = :top OR +f.path BETWEEN :first AND :last)"


class ContentState(IntEnum):
    """What grep may assume of a content."""

    UNREAD = 0
    TOO_LARGE = 1  # It has to be scanned.
    TRIGRAMS = 2
    BINARY = 3


class DamagedIndex(BvfsError):
    def __init__(self, path: Path | None, error: Exception) -> None:
        cause = f"The search index {shown(str(path))} cannot be used: {error}"
        super().__init__(errno.EIO, cause, "Run `bvfs index --rebuild`")


class Index:
    def __init__(self, path: Path | None, flags: int) -> None:
        self.path = path
        with self._explaining():
            self.connection = apsw.Connection(str(path or ":memory:"), flags=flags)
        self.connection.set_busy_timeout(_BUSY_MS)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except apsw.FullError as error:
            raise DiskFull from error
        except apsw.Error as error:
            raise DamagedIndex(self.path, error) from error

    def run(self, sql: str, *bindings: Any) -> list[Row]:
        with self._explaining():
            return list(self.connection.execute(sql, bindings))

    def within(self, scope: Scope, sql: str, **bindings: Any) -> list[Row]:
        """Run a query that has `IN_SCOPE` in it."""
        folder = scope.top.rstrip(b"/")
        bounds = {"first": folder + b"/", "last": folder + b"/" + b"\xff" * 256}
        with self._explaining():
            return list(self.connection.execute(sql, {**scope._asdict(), **bounds, **bindings}))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._explaining(), self.connection:
            yield

    def for_each(self, rows: list[Row], work: Callable[[Row], None], progress: Progress) -> None:
        """Long work, which is committed now and then, between two rows."""
        progress.expect(len(rows))
        todo = deque(rows)
        while todo:
            commit_at = time.monotonic() + _BATCH_SECONDS
            with self.transaction():
                while todo and time.monotonic() < commit_at:
                    work(todo.popleft())
                    progress.advance(1)

    def fact(self, name: str) -> Any:
        found = self.run("SELECT value FROM fact WHERE name = ?", name)
        return found[0][0] if found else None

    def note(self, name: str, value: object) -> None:
        self.run("REPLACE INTO fact VALUES (?, ?)", name, value)

    def cursor(self, tree: FileTree) -> int:
        """The seq as of which the paths hold. 0 if they are of another past, or other scratch."""
        seq = self.fact("seq")
        if not seq or seq > tree.rows.head() or gaps.any_at(tree.rows, seq):
            return 0
        return seq if self.fact("mark") == tree.mark(seq) else 0

    def move_cursor(self, tree: FileTree, seq: int) -> None:
        self.note("seq", seq)
        self.note("mark", tree.mark(seq))

    def close(self) -> None:
        self.connection.close()


def file_of(row: Row) -> File:
    return File(row[0], row[1], row[2], bool(row[3]))


@contextmanager
def reading(path: Path) -> Iterator[Index]:
    """One state of the index throughout, with no wait for its writer. Raises DamagedIndex."""
    with closing(Index(path, apsw.SQLITE_OPEN_READWRITE)) as index, index.transaction():
        if (found := index.run("PRAGMA user_version")[0][0]) != FORMAT:
            raise DamagedIndex(path, ValueError(f"it has format {found}"))
        yield index


@contextmanager
def writing(path: Path | None, *, afresh: bool = False) -> Iterator[Index]:
    """Waits to be its only writer. With no path, the index is in memory."""
    if path is None:
        with closing(_prepared(None)) as index:
            yield index
        return
    with _locked(path):
        if afresh or not _is_usable(path):
            remove_catalog(path)
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
        try:
            with closing(_prepared(path)) as index:
                yield index
        except DamagedIndex as error:
            if isinstance(error.__cause__, apsw.CorruptError):
                remove_catalog(path)
            raise


class IndexProgress(NamedTuple):
    """How far an index has come."""

    finished: str | None  # The tree's mark when nothing that is at hand was left to read.
    erasures: int | None  # The count of those that left no trace in it.


def standing(path: Path) -> IndexProgress | None:
    """None if there is no index."""
    with suppress(DamagedIndex), reading(path) as index:
        return IndexProgress(index.fact("finished"), index.fact("erasures"))
    return IndexProgress(None, None) if path.exists() else None


def remove(path: Path) -> None:
    if path.exists():
        with _locked(path):
            remove_catalog(path)


def _is_usable(path: Path) -> bool:
    try:
        with reading(path):
            return True
    except DamagedIndex:
        return False


def _prepared(path: Path | None) -> Index:
    index = Index(path, apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE)
    index.run("PRAGMA synchronous = NORMAL; PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY")
    index.run("PRAGMA cache_size = -32768; PRAGMA journal_size_limit = 0")
    if not index.run("PRAGMA user_version")[0][0]:
        index.run("PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL")
        with index.transaction():
            index.run(f"{_SCHEMA} PRAGMA user_version = {FORMAT}")
    return index


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.with_suffix(".lock").open("wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
