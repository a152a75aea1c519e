"""The vectors of passages, in pgvector. Whatever changes them needs the index's lock."""

import errno
import time
from array import array
from collections.abc import Iterable

from bvfs.model.errors import PlainError
from bvfs_server.db.connections import DbSession
from bvfs_server.db.search_index import IS_WITHIN, Scores, Within

# `<>` would use no index.
_UNEMBEDDED = "SELECT key FROM search_content WHERE is_read AND (model < ?1 OR model > ?1) LIMIT ?2"
_ADD = "INSERT INTO search_vector (key, released, embedding) VALUES (?, ?, ?::halfvec)"
_RELEASE = """WITH gone AS (DELETE FROM search_meaning WHERE content = ANY(?) RETURNING vector)
    UPDATE search_vector SET released = ? WHERE key = ANY(ARRAY(SELECT vector FROM gone))"""
_DROP_UNUSED = """DELETE FROM search_vector v WHERE released <= ?
    AND NOT EXISTS (SELECT FROM search_meaning WHERE vector = v.key)"""
# Exact: an approximate index would span tenants, and what it finds would depend on their texts.
# Each step is a look-up by key, whatever the planner believes of a table's size.
_NEAREST = f"""WITH
    query AS MATERIALIZED (SELECT ?3::halfvec AS embedding),
    scope AS MATERIALIZED (SELECT DISTINCT content FROM search_file WHERE {IS_WITHIN})
    SELECT id, similarity, start FROM scope s,
        LATERAL (SELECT key FROM search_content WHERE key = s.content AND model = ?4 OFFSET 0) c,
        LATERAL (
            SELECT start, (SELECT 1 - (embedding <=> (SELECT embedding FROM query))
                FROM search_vector WHERE key = m.vector) AS similarity
            FROM search_meaning m WHERE content = c.key ORDER BY similarity DESC, start LIMIT 1) n,
        LATERAL (SELECT id, path FROM search_file WHERE content = c.key AND {IS_WITHIN} OFFSET 0) f
    WHERE similarity >= ?5 ORDER BY similarity DESC, path LIMIT ?6"""


def require_pgvector(session: DbSession) -> None:
    if not session.query("SELECT has_embeddings()")[0][0]:
        cause = "Searching by meaning needs pgvector 0.7 or later, which the database lacks"
        next_step = "Install it, run `CREATE EXTENSION vector`, and then `bvfs-server migrate`"
        raise PlainError(
            errno.ENOTSUP, "Searching by meaning is not set up", detail=cause, hint=next_step
        )


def unembedded(session: DbSession, model: bytes, limit: int) -> list[bytes]:
    return [key for (key,) in session.query(_UNEMBEDDED, model, limit)]


def known(session: DbSession, keys: Iterable[bytes]) -> set[bytes]:
    sql = "SELECT key FROM search_vector WHERE key = ANY(?)"
    return {key for (key,) in session.query(sql, list(keys))}


def add(session: DbSession, embeddings: dict[bytes, bytes]) -> None:
    """They count as released, since the content that they are for may go before it is whole."""
    now = time.time_ns()
    session.executemany(_ADD, ((key, now, _text(each)) for key, each in embeddings.items()))


def attach(session: DbSession, content: bytes, model: bytes, keys: dict[int, bytes]) -> None:
    """Give a content its vectors, by where each passage starts."""
    mark = "UPDATE search_content SET model = ? WHERE key = ? AND is_read RETURNING 1"
    if session.one(mark, model, content):
        release(session, [content])
        sql = "INSERT INTO search_meaning (content, start, vector) VALUES (?, ?, ?)"
        session.executemany(sql, ((content, start, key) for start, key in keys.items()))


def release(session: DbSession, contents: list[bytes]) -> None:
    """Their vectors stay until `drop_unused`, for an edited file has most of them again."""
    session.query(_RELEASE, contents, time.time_ns())


def clear(session: DbSession) -> None:
    session.query("DELETE FROM search_vector")


def any_released(session: DbSession, before: int) -> bool:
    return bool(session.one("SELECT 1 FROM search_vector WHERE released <= ? LIMIT 1", before))


def drop_unused(session: DbSession, before: int) -> None:
    session.query(_DROP_UNUSED, before)
    session.query("UPDATE search_vector SET released = NULL WHERE released <= ?", before)


def nearest(
    session: DbSession, query: bytes, model: bytes, least: float, within: Within, limit: int
) -> tuple[Scores, dict[bytes, int]]:
    """The similarity of the best files, and where the nearest passage of each starts."""
    found = session.query(_NEAREST, *within, _text(query), model, least, limit)
    return {row[0]: row[1] for row in found}, {row[0]: row[2] for row in found}


def _text(embedding: bytes) -> str:
    return str(array("b", embedding).tolist())
