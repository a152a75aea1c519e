"""The lines that match a pattern. The index only spares files from being read.

The system's grep runs the pattern, so that every dialect and locale rule is its own. Bytes reach it
through memory, never through the disk.
"""

import errno
import os
import subprocess
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from cachetools import LRUCache

from bvfs.content.coding import Bytes
from bvfs.model.disk import memory_file, write_all
from bvfs.model.errors import BvfsError
from bvfs.model.limits import GREPPED_LINE_BYTES, MIB
from bvfs.model.text import shown
from bvfs.model.units import format_size
from bvfs.namespace import paths
from bvfs.search import trigrams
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

PART_BYTES = 4 * MIB
_FILES = "/proc/self/fd/"
_BATCH_FILES, _BATCH_BYTES = 400, 8 * MIB
_REMEMBERED_BYTES = 16 * MIB
_LINE_OVERHEAD = 150
_NAMED_FAULTS = 10

_SCANNED = f"SELECT id FROM content WHERE state <= {ContentState.TOO_LARGE}"
_WITH_TRIGRAMS = f"{_SCANNED} UNION ALL SELECT rowid FROM trigrams WHERE trigrams MATCH :query"
_ALL_TEXT = f"SELECT id FROM content WHERE state < {ContentState.BINARY}"


class Pattern(NamedTuple):
    text: bytes
    fixed: bool = False
    ignore_case: bool = False
    names_only: bool = False  # A file that matches gives just one line, which is empty.


class Line(NamedTuple):
    number: int
    text: bytes


class BadPattern(BvfsError):
    def __init__(self, complaint: bytes) -> None:
        reason = shown(complaint.strip().rpartition(b"grep: ")[2])
        next_step = "Write it as for `grep -E`, or give -F to take it literally"
        super().__init__(errno.EINVAL, f"The pattern cannot be used: {reason}", next_step)


def check(pattern: Pattern) -> None:
    """Raises BadPattern."""
    ended = _run(pattern, [])
    if ended.returncode not in (0, 1):
        raise BadPattern(ended.stderr)


def _match_each(pattern: Pattern, files: dict[bytes, bytes]) -> dict[bytes, list[Line]]:
    """The matching lines of each of a few hundred files, under the same keys."""
    if not files:
        return {}
    found: dict[int, list[Line]] = {}
    with ExitStack() as stack:
        for data in files.values():
            fd = memory_file("grep")
            stack.callback(os.close, fd)
            write_all(fd, data, 0)
            found[fd] = []
        ended = _run(pattern, list(found))
    if ended.returncode not in (0, 1):
        reason = shown(ended.stderr.strip()) or f"status {ended.returncode}"
        raise BvfsError(errno.ECHILD, f"grep failed: {reason}", "Try a simpler pattern")
    for printed in ended.stdout.split(b"\n")[:-1]:
        name, number, text = (printed, b"0", b"") if pattern.names_only else printed.split(b":", 2)
        found[int(name[len(_FILES) :])].append(Line(int(number), text))
    return dict(zip(files, found.values(), strict=True))


def _match_stream(pattern: Pattern, pieces: Iterable[Bytes]) -> Iterator[Line]:
    """The matching lines of one file of any size."""
    before = 0
    for part in _whole_lines(pieces):
        [lines] = _match_each(pattern, {b"": part}).values()
        yield from (Line(before + number, text) for number, text in lines)
        if lines and pattern.names_only:
            return
        before += part.count(b"\n")


def _whole_lines(pieces: Iterable[Bytes]) -> Iterator[bytes]:
    """Parts that end where a line does. As for grep, a NUL byte ends the text."""
    part = bytearray()
    for piece in pieces:
        new = len(part)
        part += piece
        if part.find(0, new) >= 0:
            break
        if len(part) > GREPPED_LINE_BYTES and part.find(b"\n", 0, GREPPED_LINE_BYTES + 1) < 0:
            cause = f"It has a line of more than {format_size(GREPPED_LINE_BYTES)}"
            raise BvfsError(errno.EFBIG, cause, "Search it with `grep` in a mount")
        if len(part) >= PART_BYTES and (end := part.rfind(b"\n", new) + 1):
            yield bytes(part[:end])
            del part[:end]
    yield bytes(part)


def _run(pattern: Pattern, files: list[int]) -> "subprocess.CompletedProcess[bytes]":
    flags = "-IHn" + ("F" if pattern.fixed else "E")
    flags += ("i" if pattern.ignore_case else "") + ("l" if pattern.names_only else "")
    command: list[str | bytes] = ["grep", flags, "-e", pattern.text]
    command += [f"{_FILES}{fd}" for fd in files]
    try:
        return subprocess.run(command, input=b"", capture_output=True, pass_fds=files)
    except FileNotFoundError:
        raise BvfsError(errno.ENOENT, "There is no `grep` on PATH", "Install GNU grep") from None
    except ValueError:
        raise BadPattern(b"it holds a NUL byte") from None


class Matched(NamedTuple):
    """A file's matching lines, which are gone once the next file is asked for."""

    path: bytes
    lines: Iterable[Line]
    version: int = 0  # As `File.number`.


class Unread(NamedTuple):
    path: bytes
    error: BvfsError
    others: int = 0  # Files with the same error, which are not named.
    version: int = 0


def grep(
    tree: FileTree, index_file: Path | None, pattern: Pattern, scope: Scope, seq: int
) -> Iterator[Matched | Unread]:
    """By path. A file that cannot be read stops no other. Check the pattern first."""
    return grep_files(tree, pattern, candidates(tree, index_file, pattern, scope, seq))


def grep_files(tree: FileTree, pattern: Pattern, files: list[File]) -> Iterator[Matched | Unread]:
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
    if index_file and not paths.is_unlisted(scope.top):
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
    """Small files go to grep in batches, and equal ones only once.

    The lines that matched are kept for equal files further on, as far as a bounded memory allows.
    """

    def __init__(self, tree: FileTree, pattern: Pattern) -> None:
        self._tree, self._pattern = tree, pattern
        self._without_match: set[bytes] = set()
        self._matches: LRUCache[bytes, list[Line]] = LRUCache(_REMEMBERED_BYTES, _size_of)
        self._batch: dict[bytes, bytes] = {}
        self._batch_bytes = 0
        self._waiting: list[tuple[File, bytes]] = []  # With the keys of their contents.

    def run(self, files: list[File]) -> Iterator[Matched | Unread]:
        for file in files:
            try:
                yield from self._take(file)
            except BvfsError as error:
                if error.errno not in (errno.ENODATA, errno.EIO, errno.EFBIG):
                    raise
                yield Unread(file.path, error, version=file.number)
            if len(self._batch) >= _BATCH_FILES or self._batch_bytes >= _BATCH_BYTES:
                yield from self._flush()
        yield from self._flush()

    def _take(self, file: File) -> Iterator[Matched]:
        content = self._tree.content(file)
        key = key_of(content)
        if key in self._without_match:
            return
        if key in self._matches or key in self._batch:
            self._waiting.append((file, key))
        elif content.size < PART_BYTES:
            self._batch[key] = self._tree.read(content)
            self._batch_bytes += content.size
            self._waiting.append((file, key))
        elif trigrams.is_binary(self._tree.read(content, trigrams.BINARY_HEAD)):
            self._remember(key, [])
        else:
            yield from self._flush()
            stream = _match_stream(self._pattern, self._tree.reader.stream(content))
            lines = self._remembering(key, stream)
            if first := next(lines, None):
                yield Matched(file.path, chain([first], lines), file.number)
                if self._pattern.names_only:
                    self._remember(key, [first])

    def _remembering(self, key: bytes, lines: Iterator[Line]) -> Iterator[Line]:
        kept, size = [], 0
        for line in lines:
            if (size := size + _size_of([line])) <= _REMEMBERED_BYTES:
                kept.append(line)
            yield line
        if size <= _REMEMBERED_BYTES:
            self._remember(key, kept)

    def _remember(self, key: bytes, lines: list[Line]) -> None:
        """It may push out others, so no file may be waiting for those."""
        if not lines:
            self._without_match.add(key)
        elif _size_of(lines) <= _REMEMBERED_BYTES:
            self._matches[key] = lines

    def _flush(self) -> Iterator[Matched]:
        found = _match_each(self._pattern, self._batch)
        for file, key in self._waiting:
            if lines := found[key] if key in found else self._matches[key]:
                yield Matched(file.path, lines, file.number)
        for key, lines in found.items():
            self._remember(key, lines)
        self._batch, self._batch_bytes, self._waiting = {}, 0, []


def _size_of(lines: list[Line]) -> int:
    return sum(len(line.text) + _LINE_OVERHEAD for line in lines)
