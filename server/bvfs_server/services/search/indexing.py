"""Keeping a tenant's search index up to date. Any number of processes may do it at once."""

import logging
import time
from contextlib import closing
from uuid import UUID

from bvfs.catalog import past
from bvfs.catalog.rows import VERSION_COLUMNS, Row, Rows, require_content, version_of
from bvfs.catalog.tables import gaps
from bvfs.content.reader import Reader
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.units import HOUR
from bvfs.search.extraction import HEAD_BYTES, Extractor, Unreadable, check_readable
from bvfs.search.file_tree import File, FileTree, Scope, key_of
from bvfs_server.db import fulltext, search_index, vectors
from bvfs_server.db.connections import DbSession
from bvfs_server.db.fulltext import OF_TENANT
from bvfs_server.db.pool import Pool, Unheld
from bvfs_server.db.preloading import PreloadedRows
from bvfs_server.db.search_index import VECTORS, id_of, name_of
from bvfs_server.db.writing import head_of
from bvfs_server.services import tenant_config
from bvfs_server.services.search import opensearch_mirror
from bvfs_server.services.server import CODING, Server

log = logging.getLogger(__name__)

BATCH = 100
VECTOR_GRACE = HOUR  # The embedder drops unused vectors sooner, unless it is behind or off.
_PRELOADED_CHANGES = range(4, 2000)  # Fewer cost less one by one, and more take memory.
_BATCH_CHARACTERS, _BATCH_SECONDS = 1_000_000, 1  # Past either, what has been read is kept.
_UNREAD = f"""SELECT c.key, f.path, f.version, v.* FROM search_content c
    CROSS JOIN LATERAL (SELECT * FROM search_file WHERE content = c.key LIMIT 1) f
    LEFT JOIN LATERAL (
        SELECT {VERSION_COLUMNS} FROM version WHERE node = f.node AND number = f.version LIMIT 1
    ) v ON true
    WHERE NOT c.is_read AND c.key > ? ORDER BY c.key LIMIT ?"""
_ADD_FILE = "INSERT INTO search_file (id, path, node, version, content) VALUES (?, ?, ?, ?, ?)"
_ADD_NAME = f"INSERT INTO search_name (id, words) VALUES (?, {OF_TENANT})"
_ADD_PASSAGE = "INSERT INTO search_passage (content, number, start, text) VALUES (?, ?, ?, ?)"
_ADD_WORDS = f"INSERT INTO search_words (content, number, words) VALUES (?, ?, {OF_TENANT})"
_CLAIM = """UPDATE search_content
    SET is_read = true, model = '', skipped = nullif((?2::text[])[array_position(?1, key)], '')
    WHERE key = ANY(?1::bytea[]) AND NOT is_read RETURNING key"""
_DROP_TEXTS = """WITH words AS (DELETE FROM search_words WHERE content = ANY(?1))
    DELETE FROM search_passage WHERE content = ANY(?1) RETURNING content"""
_DROP_UNUSED = """DELETE FROM search_content c WHERE key = ANY(?)
    AND NOT EXISTS (SELECT FROM search_file WHERE content = c.key) RETURNING key"""
_SET_CURSOR = """INSERT INTO search_cursor (epoch, seq) VALUES (?1, ?2)
    ON CONFLICT ON CONSTRAINT search_cursor_pkey DO UPDATE SET epoch = ?1, seq = ?2"""


def follow(server: Server, tenant: UUID) -> bool:
    """Bring the paths up to the latest change, and tell whether there was any.

    It reads no content, and holds up no writer. A folder counts as an empty file.
    """
    _expire_vectors(server.pool, tenant)
    with server.pool.session(tenant, steady=True) as session:
        head, cursor = head_of(session), _cursor(session)
        if cursor == (head.epoch, head.seq):
            return False
        since = cursor[1] if cursor[0] == head.epoch else 0
        scratch = tenant_config.read(session).scratch
        rows = Rows(session)
        if gaps.any_at(rows, since):  # Some of its paths may have been forgotten.
            since = 0
        if since and head.seq - since in _PRELOADED_CHANGES:
            rows = PreloadedRows(rows, (), set(past.names_changed(rows, since, head.seq)), since)
        tree = FileTree(rows, server.reader_of(tenant, rows), scratch)
        changed = dict(tree.changes(since, head.seq, Scope(), folders=True))
        added = {file: key_of(tree.content(file)) for file in changed.values() if file}
    with server.pool.session(tenant) as session:
        search_index.lock(session)
        # Or else another process has been quicker, or these are no longer the paths to leave out.
        if _cursor(session) == cursor and tenant_config.read(session).scratch == scratch:
            _replace(session, list(changed) if since else None, added)
            session.query(_SET_CURSOR, head.epoch, head.seq)
    return True


def _expire_vectors(pool: Pool, tenant: UUID) -> None:
    before = time.time_ns() - VECTOR_GRACE
    with pool.session(tenant) as session:
        if vectors.any_released(session, before) and search_index.claim(session, VECTORS):
            search_index.lock(session)
            vectors.drop_unused(session, before)


def _cursor(session: DbSession) -> tuple[int, int]:
    epoch, seq = session.one("SELECT epoch, seq FROM search_cursor") or (0, 0)
    return epoch, seq


def _replace(session: DbSession, stale: list[bytes] | None, added: dict[File, bytes]) -> None:
    """None stands for every path. Text that no file has any longer leaves the index."""
    if stale is None:
        released = session.query("DELETE FROM search_file RETURNING id, content")
    else:
        drop = "DELETE FROM search_file WHERE id = ANY(?) RETURNING id, content"
        released = session.query(drop, [id_of(path) for path in stale])
    add = "INSERT INTO search_content (key) SELECT unnest(?::bytea[]) ON CONFLICT DO NOTHING"
    session.query(add, list(added.values()))
    rows = [(id_of(f.path), f.path, f.node, f.version, key) for f, key in added.items()]
    session.executemany(_ADD_FILE, rows)
    session.executemany(_ADD_NAME, ((row[0], fulltext.vector_of(name_of(row[1]))) for row in rows))
    dropped = [key for (key,) in session.query(_DROP_UNUSED, [key for _, key in released])]
    vectors.release(session, dropped)
    opensearch_mirror.note(session, list({row[0] for row in (*released, *rows)}), dropped)
    session.notify(search_index.CHANNEL)


def read_some(server: Server, tenant: UUID, after: bytes = b"") -> bytes:
    """Read a batch of the contents that the index lacks. Returns where to go on, or nothing."""
    texts, skipped, size, began = dict[bytes, str](), dict[bytes, str](), 0, time.monotonic()
    unread = server.pool.query(tenant, _UNREAD, after, BATCH)
    following = unread[-1][0] if len(unread) == BATCH else b""
    # No transaction waits for the store. Unlike a user's read, this one keeps no pack hot.
    reader = Reader(Rows(Unheld(server.pool, tenant)), server.packs_of(tenant).fetch, CODING)
    with closing(Extractor()) as extractor:
        for key, path, number, *version in unread:
            try:
                texts[key] = _text_of(reader, extractor, tuple(version)) if number else ""
            except Unreadable as reason:
                texts[key], skipped[key] = "", str(reason)
            except BvfsError as error:  # It stays unread, for the next round.
                log.warning("Cannot index %r of tenant %s: %s", path, tenant, error)
            size += len(texts.get(key, ""))
            if size > _BATCH_CHARACTERS or time.monotonic() - began > _BATCH_SECONDS:
                following = key
                break
    if texts:
        _keep(server.pool, tenant, texts, skipped)
    return following


def _text_of(reader: Reader, extractor: Extractor, version: Row) -> str:
    if version[0] is None:
        raise Damaged("Its version is no longer in the catalog")
    content = require_content(version_of(version))
    head = b"".join(reader.stream(content, 0, min(content.size, HEAD_BYTES)))
    check_readable(head, content.size)
    whole = head if len(head) == content.size else b"".join(reader.stream(content))
    return extractor.extract(whole).text


def _keep(pool: Pool, tenant: UUID, texts: dict[bytes, str], skipped: dict[bytes, str]) -> None:
    """`skipped` says why some of the texts are empty. What was read before an upgrade goes."""
    passages, words = [], []
    for key, text in texts.items():
        for number, (start, passage) in enumerate(fulltext.passages(text)):
            passages.append((key, number, start, passage.encode(errors="replace")))
            words.append((key, number, fulltext.vector_of(passage)))
    reasons = [skipped.get(key, "") for key in texts]
    with pool.session(tenant) as session:
        search_index.lock(session)
        if claimed := {key for (key,) in session.query(_CLAIM, list(texts), reasons)}:
            replaced = {key for (key,) in session.query(_DROP_TEXTS, list(claimed))}
            session.executemany(_ADD_PASSAGE, (row for row in passages if row[0] in claimed))
            session.executemany(_ADD_WORDS, (row for row in words if row[0] in claimed))
            opensearch_mirror.note(
                session, [], [key for key in claimed if texts[key] or key in replaced]
            )
            session.notify(search_index.CHANNEL)


def clear(pool: Pool, tenant: UUID) -> None:
    """The workers then build it again."""
    with pool.session(tenant) as session:
        search_index.lock(session, VECTORS)
        search_index.lock(session)
        opensearch_mirror.forget(session)
        _replace(session, None, {})
        vectors.clear(session)
        session.query("DELETE FROM search_cursor")
