"""Bringing the index up to date: first its paths, then the contents that it lacks."""

from collections.abc import Container
from contextlib import suppress
from typing import NamedTuple

import zstandard

from bvfs.catalog.rows import Row
from bvfs.catalog.tables import counters
from bvfs.content.remote_packs import NotHeld
from bvfs.model import limits
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import NodeId
from bvfs.model.progress import Progress
from bvfs.model.records import Content
from bvfs.model.text import as_text
from bvfs.namespace import paths
from bvfs.search import trigrams
from bvfs.search.extraction import HEAD_BYTES, Extractor, Format, Unreadable, check_readable
from bvfs.search.file_tree import WHOLE, File, FileTree, Scope, key_of
from bvfs.search.index import FILE_COLUMNS, IN_SCOPE, ContentState, Index, file_of
from bvfs.search.words import fold

NOT_HELD, DAMAGED, CHANGED = "not on this machine", "damaged", "changed meanwhile"

# In the order in which they were made, contents lie side by side in packs.
_UNREAD = f"""SELECT {FILE_COLUMNS}, c.key, c.id FROM content c CROSS JOIN file f
    WHERE c.state = {ContentState.UNREAD} AND f.content = c.id AND {IN_SCOPE} GROUP BY c.id
    ORDER BY f.node"""
_SKIPPED = f"""SELECT f.path, f.node, c.id, c.skipped FROM content c CROSS JOIN file f
    WHERE (c.state = {ContentState.UNREAD} OR c.skipped NOT NULL) AND f.content = c.id
    AND {IN_SCOPE}
    ORDER BY f.path"""


def follow(index: Index, tree: FileTree) -> None:
    """Bring the index's paths up to the latest change. It reads no content.

    Content that no file has any longer leaves the index; after a prune, without a trace.
    """
    with tree.rows.steady(), index.transaction():
        erasures, seq = counters.value(tree.rows, counters.ERASURES), tree.rows.head()
        if (since := index.cursor(tree)) != seq:
            _apply_changes(index, tree, since, seq)
    if index.fact("erasures") != erasures:
        _wipe(index)
        index.note("erasures", erasures)


def _apply_changes(index: Index, tree: FileTree, since: int, seq: int) -> None:
    released = set()
    if not since:
        released = {content for (content,) in index.run("DELETE FROM file RETURNING content")}
        index.run("INSERT INTO names (names) VALUES ('delete-all')")
    for path, file in tree.changes(since, seq, WHOLE, folders=True):
        if since:
            released.update(_drop_file(index, path))
        if file:
            content = None if file.is_folder else _add_content(index, key_of(tree.content(file)))
            _add_file(index, file, content)
    for content in sorted(released - {None}):
        if not index.run("SELECT 1 FROM file WHERE content = ? LIMIT 1", content):
            _drop_content(index, content)
    if released:
        index.note("traces", True)
    index.move_cursor(tree, seq)


def _add_content(index: Index, key: bytes) -> int:
    known = index.run("SELECT id FROM content WHERE key = ?", key)
    [(content,)] = known or index.run("INSERT INTO content (key) VALUES (?) RETURNING id", key)
    return int(content)


def _add_file(index: Index, file: File, content: int | None) -> None:
    add = "INSERT INTO file (path, node, version, scratch, content) VALUES (?, ?, ?, ?, ?)"
    index.run(add, file.path, file.node, file.version, file.scratch, content)
    name = fold(as_text(paths.split(file.path)[1]))
    index.run("INSERT INTO names (rowid, text) VALUES (last_insert_rowid(), ?)", name)


def _drop_file(index: Index, path: bytes) -> list[int | None]:
    """Returns the content that it had."""
    dropped = index.run("SELECT id, content FROM file WHERE path = ?", path)
    for file, _ in dropped:
        index.run("DELETE FROM file WHERE id = ?", file)
        index.run("DELETE FROM names WHERE rowid = ?", file)
    return [content for _, content in dropped]


def _drop_content(index: Index, content: int) -> None:
    for table in ("content", "document", "words", "trigrams", "embedded"):
        index.run(f"DELETE FROM {table} WHERE rowid = ?", content)
    # Its vectors stay for now: the file's next version is likely to have most of its passages.
    index.run("DELETE FROM passage WHERE content = ?", content)


def drop_unused_vectors(index: Index) -> None:
    index.run("DELETE FROM vector WHERE id NOT IN (SELECT vector FROM passage)")


def _wipe(index: Index) -> None:
    """FTS5 only marks a row as deleted, until it merges. The WAL keeps old pages too."""
    if index.fact("traces"):
        drop_unused_vectors(index)
        for table in ("names", "words", "trigrams"):
            index.run(f"INSERT INTO {table} ({table}) VALUES ('optimize')")
        index.run("PRAGMA wal_checkpoint(TRUNCATE)")
        index.note("traces", False)


class Skipped(NamedTuple):
    path: bytes
    reason: str


class Indexer:
    """Reads each content once, however many files have it. Call `follow` first."""

    def __init__(self, index: Index, tree: FileTree, extractor: Extractor) -> None:
        self._index, self._tree, self._extractor = index, tree, extractor
        self._out_of_reach: dict[int, str] = {}  # These are tried again the next time.

    def read_new(self, scope: Scope, progress: Progress) -> None:
        self._index.for_each(self._index.within(scope, _UNREAD), self._try_to_read, progress)
        index, mark = self._index, self._index.fact("mark")
        if index.fact("finished") != mark and all(
            row[-1] in self._out_of_reach for row in index.within(Scope(), _UNREAD)
        ):
            index.note("finished", mark)

    def skipped(self, scope: Scope, among: Container[NodeId] | None = None) -> list[Skipped]:
        """The files that are known only by name."""
        return [
            Skipped(path, why or self._out_of_reach[content])
            for path, node, content, why in self._index.within(scope, _SKIPPED)
            if among is None or node in among
        ]

    def text(self, file: File, content: int) -> str | None:
        """A file's text again, if it has any and its bytes are at hand."""
        run = self._index.run
        for (packed,) in run("SELECT text FROM document WHERE content = ?", content):
            return zstandard.decompress(packed).decode()
        for (key,) in run("SELECT key FROM content WHERE id = ? AND skipped IS NULL", content):
            with suppress(NotHeld, Damaged, Unreadable):
                if stored := self._unchanged(file, key):
                    check_readable(self._tree.read(stored, HEAD_BYTES), stored.size)
                    return self._extractor.extract(self._tree.read(stored)).text
        return None

    def _try_to_read(self, row: Row) -> None:
        key, content = row[-2:]
        try:
            if stored := self._unchanged(file_of(row), key):
                self._read(content, stored)
            else:
                self._out_of_reach[content] = CHANGED
        except NotHeld:
            self._out_of_reach[content] = NOT_HELD
        except Damaged:
            self._out_of_reach[content] = DAMAGED

    def _unchanged(self, file: File, key: bytes) -> Content | None:
        """Meanwhile a prune may erase a version, or a rebase give its number to other bytes."""
        with suppress(BvfsError):
            if key_of(stored := self._tree.content(file)) == key:
                return stored
        return None

    def _read(self, content: int, stored: Content) -> None:
        """Nothing is written until all has been read."""
        head = self._tree.read(stored, HEAD_BYTES)
        if trigrams.is_binary(head):
            state = ContentState.BINARY
        elif stored.size > limits.INDEXED_TEXT_BYTES:
            state = ContentState.TOO_LARGE
        else:
            state = ContentState.TRIGRAMS
        data = self._tree.read(stored) if state is ContentState.TRIGRAMS else None
        skipped, run = None, self._index.run
        try:
            check_readable(head, stored.size)
            text, kind = self._extractor.extract(data or self._tree.read(stored))
        except Unreadable as reason:
            skipped = str(reason)
        else:
            run("INSERT INTO words (rowid, text) VALUES (?, ?)", content, fold(text))
            if kind is not Format.PLAIN:  # Snippets must not wait for a parser.
                packed = zstandard.compress(text.encode())
                run("INSERT INTO document VALUES (?, ?)", content, packed)
        if data:
            run(
                "INSERT INTO trigrams (rowid, text) VALUES (?, ?)", content, trigrams.document(data)
            )
        run("UPDATE content SET state = ?, skipped = ? WHERE id = ?", state, skipped, content)
