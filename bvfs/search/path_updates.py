"""Bringing the index's paths up to the latest change. It reads no content."""

from bvfs.catalog.tables import counters
from bvfs.model.text import as_text
from bvfs.namespace import paths
from bvfs.search.file_tree import WHOLE, File, FileTree, key_of
from bvfs.search.index import Index
from bvfs.search.words import fold


def follow(index: Index, tree: FileTree) -> None:
    """Content that no file has any longer leaves the index; after a prune, without a trace."""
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
    for path, file in tree.changes(since, seq, WHOLE):
        if since:
            released.update(_drop_file(index, path))
        if file:
            _add_file(index, file, key_of(tree.content(file)))
    for content in sorted(released):
        if not index.run("SELECT 1 FROM file WHERE content = ? LIMIT 1", content):
            _drop_content(index, content)
    if released:
        index.note("traces", True)
    index.move_cursor(tree, seq)


def _add_file(index: Index, file: File, key: bytes) -> None:
    known = index.run("SELECT id FROM content WHERE key = ?", key)
    [(content,)] = known or index.run("INSERT INTO content (key) VALUES (?) RETURNING id", key)
    add = "INSERT INTO file (path, node, version, scratch, content) VALUES (?, ?, ?, ?, ?)"
    index.run(add, *file, content)
    name = fold(as_text(paths.split(file.path)[1]))
    index.run("INSERT INTO names (rowid, text) VALUES (last_insert_rowid(), ?)", name)


def _drop_file(index: Index, path: bytes) -> list[int]:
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
