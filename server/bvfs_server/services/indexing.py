"""Keeping a tenant's search index up to date. Any number of processes may do it at once."""

import logging
from contextlib import closing
from hashlib import sha256
from uuid import UUID

from bvfs.catalog.rows import Rows, require_content
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.text import as_text
from bvfs.namespace import paths
from bvfs.search.extraction import HEAD_BYTES, Extractor, Unreadable, check_readable
from bvfs.search.tree import File, Scope, Tree, key_of
from bvfs_server.db import lexemes
from bvfs_server.db.pool import Pool
from bvfs_server.db.session import Session
from bvfs_server.db.writing import head_of
from bvfs_server.services import files
from bvfs_server.services.server import Server

log = logging.getLogger(__name__)

BATCH = 100
_UNREAD = """SELECT c.key, f.path, f.node, f.version FROM search_content c,
    LATERAL (SELECT * FROM search_file WHERE content = c.key LIMIT 1) f
    WHERE NOT c.is_read AND c.key > ? ORDER BY c.key LIMIT ?"""
_ADD_FILE = """INSERT INTO search_file (id, path, name, node, version, content)
    VALUES (?, ?, ?::tsvector, ?, ?, ?)"""
_ADD_PASSAGE = """INSERT INTO search_passage (content, number, words, text)
    VALUES (?, ?, ?::tsvector, ?)"""
_DROP_UNUSED = """DELETE FROM search_content c WHERE key = ANY(?)
    AND NOT EXISTS (SELECT FROM search_file WHERE content = c.key)"""


def follow(server: Server, tenant: UUID) -> None:
    """Bring the paths up to the latest change. It reads no content, and holds up no writer."""
    with server.pool.session(tenant, steady=True) as session:
        head, cursor = head_of(session), _cursor(session)
        if cursor == (head.epoch, head.seq):
            return
        since = cursor[1] if cursor[0] == head.epoch else 0
        tree = Tree(rows := Rows(session), server.reader_of(tenant, rows), None)
        changed = dict(tree.changes(since, head.seq, Scope()))
        added = {file: key_of(tree.content(file)) for file in changed.values() if file}
    with server.pool.session(tenant) as session:
        if _lock(session) == cursor:  # Or else another process has been quicker.
            _replace(session, list(changed) if since else None, added)
            session.query("UPDATE search_cursor SET epoch = ?, seq = ?", head.epoch, head.seq)


def _cursor(session: Session) -> tuple[int, int]:
    epoch, seq = session.one("SELECT epoch, seq FROM search_cursor") or (0, 0)
    return epoch, seq


def _lock(session: Session) -> tuple[int, int]:
    session.query("INSERT INTO search_cursor (epoch, seq) VALUES (0, 0) ON CONFLICT DO NOTHING")
    session.query("SELECT 1 FROM search_cursor FOR UPDATE")
    return _cursor(session)


def _replace(session: Session, stale: list[bytes] | None, added: dict[File, bytes]) -> None:
    """None stands for every path. Text that no file has any longer leaves the index."""
    if stale is None:
        released = session.query("DELETE FROM search_file RETURNING content")
    else:
        drop = "DELETE FROM search_file WHERE id = ANY(?) RETURNING content"
        released = session.query(drop, [_id_of(path) for path in stale])
    add = "INSERT INTO search_content (key) SELECT unnest(?::bytea[]) ON CONFLICT DO NOTHING"
    session.query(add, list(added.values()))
    session.executemany(_ADD_FILE, (_row_of(file, key) for file, key in added.items()))
    session.query(_DROP_UNUSED, [key for (key,) in released])


def _id_of(path: bytes) -> bytes:
    return sha256(path).digest()


def _row_of(file: File, key: bytes) -> tuple[object, ...]:
    name = lexemes.vector_of(as_text(paths.split(file.path)[1]))
    return _id_of(file.path), file.path, name, file.node, file.version, key


def read_some(server: Server, tenant: UUID, after: bytes = b"") -> bytes:
    """Read a batch of the contents that the index lacks. Returns where to go on, or nothing."""
    with server.pool.session(tenant) as session:
        unread = session.query(_UNREAD, after, BATCH)
    with closing(Extractor()) as extractor:
        for key, path, node, version in unread:
            try:
                text = _text_of(server, tenant, extractor, node, version) if version else ""
            except Unreadable:
                text = ""
            except BvfsError as error:  # It stays unread, for the next round.
                log.warning("Cannot index %r of tenant %s: %s", path, tenant, error)
                continue
            _keep(server.pool, tenant, key, text)
    return unread[-1][0] if len(unread) == BATCH else b""


def _text_of(server: Server, tenant: UUID, extractor: Extractor, node: NodeId, number: int) -> str:
    with server.pool.session(tenant) as session:
        content = require_content(Rows(session).version(node, number))
    found = files.Download(tenant, b"", "", content)
    head = b"".join(files.read(server, found, range(min(content.size, HEAD_BYTES))))
    check_readable(head, content.size)
    whole = head if len(head) == content.size else b"".join(files.read(server, found))
    return extractor.extract(whole).text


def _keep(pool: Pool, tenant: UUID, key: bytes, text: str) -> None:
    rows = [
        (key, number, lexemes.vector_of(passage), passage.encode(errors="replace"))
        for number, passage in enumerate(lexemes.passages(text))
    ]
    claim = "UPDATE search_content SET is_read = true WHERE key = ? AND NOT is_read RETURNING 1"
    with pool.session(tenant) as session:
        if session.one(claim, key):
            session.executemany(_ADD_PASSAGE, rows)


def clear(pool: Pool, tenant: UUID) -> None:
    """The indexer then builds it again."""
    with pool.session(tenant) as session:
        _lock(session)
        _replace(session, None, {})
        session.query("DELETE FROM search_cursor")
