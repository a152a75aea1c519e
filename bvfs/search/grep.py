"""The lines that match a pattern. The index only spares files from being read."""

import errno
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.search import system_grep, trigrams
from bvfs.search.file_tree import File, FileTree, Scope, key_of
from bvfs.search.index import (
    FILE_COLUMNS,
    IN_SCOPE,
    ContentState,
    DamagedIndex,
    Index,
    file_of,
    reading,
)
from bvfs.search.system_grep import Line, Pattern

_BATCH_FILES, _BATCH_BYTES = 400, 8 * MIB
_REMEMBERED_LINES = 10
_NAMED_FAULTS = 10

_SCANNED = f"SELECT id FROM content WHERE state <= {ContentState.TOO_LARGE}"
_WITH_TRIGRAMS = f"{_SCANNED} UNION ALL SELECT rowid FROM trigrams WHERE trigrams MATCH :query"
_ALL_TEXT = f"SELECT id FROM content WHERE state < {ContentState.BINARY}"


class Matched(NamedTuple):
    """A file's matching lines, which are gone once the next file is asked for."""

    path: bytes
    lines: Iterable[Line]


class Unread(NamedTuple):
    path: bytes
    error: BvfsError
    others: int = 0  # Files with the same error, which are not named.


def grep(
    tree: FileTree, index_file: Path | None, pattern: Pattern, scope: Scope, seq: int
) -> Iterator[Matched | Unread]:
    """By path. A file that cannot be read stops no other. Check the pattern first."""
    files = candidates(tree, index_file, pattern, scope, seq)
    return _without_repeats(_Scan(tree, pattern).run(files))


def _without_repeats(results: Iterator[Matched | Unread]) -> Iterator[Matched | Unread]:
    """Offline, one error for each of a million files would bury the matches."""
    counts, last = Counter[str](), dict[str, Unread]()
    for found in results:
        if isinstance(found, Unread):
            counts[told := str(found.error)] += 1
            if counts[told] >= _NAMED_FAULTS:
                last[told] = found._replace(others=counts[told] - _NAMED_FAULTS)
                continue
        yield found
    yield from last.values()


def candidates(
    tree: FileTree, index_file: Path | None, pattern: Pattern, scope: Scope, seq: int
) -> list[File]:
    """The files that may match."""
    if index_file:
        with suppress(DamagedIndex), reading(index_file) as index, tree.rows.steady():
            query = trigrams.required(pattern.text, fixed=pattern.fixed)
            return _narrowed(tree, index, query, scope, seq)
    return sorted(file for _, file in tree.changes(0, seq, scope) if file)


def _narrowed(
    tree: FileTree, index: Index, query: str | None, scope: Scope, seq: int
) -> list[File]:
    possible, since = _WITH_TRIGRAMS if query else _ALL_TEXT, index.cursor(tree)
    sql = f"SELECT {FILE_COLUMNS} FROM file f WHERE f.content IN ({possible}) AND {IN_SCOPE}"
    files = {row[0]: file_of(row) for row in index.within(scope, sql, query=query) if since}
    if since == seq:
        return sorted(files.values())
    contents = {content for (content,) in index.within(scope, possible, query=query)}

    def may_match(file: File) -> bool:
        with suppress(BvfsError):  # The scan tells of a version that was pruned.
            known = index.run("SELECT id FROM content WHERE key = ?", key_of(tree.content(file)))
            return not known or known[0][0] in contents
        return True

    for path, file in tree.changes(since, seq, scope):
        files.pop(path, None)
        if file and may_match(file):
            files[path] = file
    return sorted(files.values())


class _Scan:
    """Small files go to grep in batches, and equal ones only once."""

    def __init__(self, tree: FileTree, pattern: Pattern) -> None:
        self._tree, self._pattern = tree, pattern
        self._known: dict[bytes, list[Line]] = {}
        self._batch: dict[bytes, bytes] = {}
        self._batch_bytes = 0
        self._waiting: list[tuple[bytes, bytes]] = []  # Paths, and the keys of their contents.

    def run(self, files: list[File]) -> Iterator[Matched | Unread]:
        for file in files:
            try:
                yield from self._take(file)
            except BvfsError as error:
                if error.errno not in (errno.ENODATA, errno.EIO, errno.EFBIG):
                    raise
                yield Unread(file.path, error)
            if len(self._batch) >= _BATCH_FILES or self._batch_bytes >= _BATCH_BYTES:
                yield from self._flush()
        yield from self._flush()

    def _take(self, file: File) -> Iterator[Matched]:
        content = self._tree.content(file)
        key = key_of(content)
        if key in self._known or key in self._batch:
            self._waiting.append((file.path, key))
        elif content.size < system_grep.PART_BYTES:
            self._batch[key] = self._tree.read(content)
            self._batch_bytes += content.size
            self._waiting.append((file.path, key))
        elif not trigrams.is_binary(self._tree.read(content, trigrams.BINARY_HEAD)):
            yield from self._flush()
            lines = system_grep.match_stream(self._pattern, self._tree.reader.stream(content))
            if first := next(lines, None):
                yield Matched(file.path, chain([first], lines))
            else:
                self._known[key] = []

    def _flush(self) -> Iterator[Matched]:
        found = system_grep.match_each(self._pattern, self._batch)
        self._known.update(found)
        yield from (
            Matched(path, lines) for path, key in self._waiting if (lines := self._known[key])
        )
        for key, lines in found.items():
            if len(lines) > _REMEMBERED_LINES:
                del self._known[key]
        self._batch, self._batch_bytes, self._waiting = {}, 0, []
