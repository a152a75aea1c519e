"""What the writers and the readers of a tenant's search index have in common."""

import errno
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from typing import NamedTuple

from psycopg.errors import QueryCanceled

from bvfs.model.errors import PlainError
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.text import as_text
from bvfs.namespace import paths
from bvfs_server.db.connections import DbSession

CHANNEL = "bvfs_indexed"
VECTORS = "vectors"  # While its lock is held, no other process drops a vector.
# Of `search_file`, with a `Within` as the first two bindings.
IS_WITHIN = """EXISTS (SELECT FROM unnest(?1::bytea[]) top
        WHERE substring(path || '/'::bytea FOR length(top) + 1) = top || '/'::bytea)
    AND (?2::bytea[] IS NULL OR node = ANY(?2))"""

_LOCK = "hashtextextended(? || current_tenant(), 0)"
_IS_UP_TO_DATE = "SELECT FROM search_cursor c, head h WHERE (c.epoch, c.seq) = (h.epoch, h.seq)"
_SAME_VERSION = f"""SELECT id, path, node FROM search_file f WHERE id = ANY(?)
    AND version = (SELECT version FROM node WHERE id = f.node AND until = {LIVE})"""
_HOLDERS = f"""SELECT p, n,
        (SELECT node FROM entry WHERE parent = p AND name = n AND until = {LIVE})
    FROM unnest(?::bytea[], ?::bytea[]) AS wanted (p, n)"""
# While a content is read anew after an upgrade, it keeps its passages.
_NAME_ONLY = f"""FROM search_content c JOIN search_file f ON f.content = c.key
    WHERE (skipped IS NOT NULL OR NOT is_read) AND version > 0 AND {IS_WITHIN}
    AND (is_read OR NOT EXISTS (SELECT FROM search_passage WHERE content = c.key))"""
_REASON = "coalesce(skipped, 'not read yet')"

Scores = dict[bytes, float]
"""By the ids of files. Higher is better."""


class Within(NamedTuple):
    tops: list[bytes]  # Paths with no final slash, so the root is empty.
    nodes: list[NodeId] | None


def id_of(path: bytes) -> bytes:
    return sha256(path).digest()


def name_of(path: bytes) -> str:
    return as_text(paths.split(path)[1])


def lock(session: DbSession, work: str = "index") -> None:
    """Take the index's lock before changing it, and after any other. It ends with the session."""
    session.query(f"SELECT pg_advisory_xact_lock({_LOCK})", work)


def claim(session: DbSession, work: str) -> bool:
    """Take the lock of some work, unless another process has it."""
    return bool(session.query(f"SELECT pg_try_advisory_xact_lock({_LOCK})", work)[0][0])


@contextmanager
def limited(session: DbSession, seconds: float) -> Iterator[None]:
    """For the rest of the session, Postgres ends any statement that takes longer."""
    session.query("SELECT set_config('statement_timeout', ?, true)", f"{seconds}s")
    try:
        yield
    except QueryCanceled as error:
        cause = f"The search took more than {seconds} seconds"
        raise PlainError(errno.EAGAIN, cause, "Use fewer words, or longer prefixes") from error


def unchanged(session: DbSession, files: list[bytes]) -> list[bytes]:
    """Those of the index's files that the tree still has, in that version and at that path."""
    if not files or session.query(_IS_UP_TO_DATE):
        return files
    found = session.query(_SAME_VERSION, files)
    walks = [(file, node, ROOT, paths.parts(path)) for file, path, node in found]
    kept: set[bytes] = set()
    while walks:  # One round trip for each level.
        places = {(at, names[0]) for _, _, at, names in walks}
        found = session.query(_HOLDERS, *map(list, zip(*places, strict=True)))
        holders = {(folder, name): node for folder, name, node in found}
        walks = [(file, node, holders[at, names[0]], names[1:]) for file, node, at, names in walks]
        kept.update(file for file, node, at, names in walks if at == node and not names)
        walks = [(file, node, at, names) for file, node, at, names in walks if at and names]
    return [file for file in files if file in kept]


def name_only(session: DbSession, within: Within, *, exact: bool) -> Counter[str]:
    """How many files have no text in the index, by why. Unless exact, stale files may count."""
    if not exact or session.query(_IS_UP_TO_DATE):
        sql = f"SELECT {_REASON}, count(*) {_NAME_ONLY} GROUP BY 1"
        return Counter(dict(session.query(sql, *within)))
    reasons = dict[bytes, str](session.query(f"SELECT id, {_REASON} {_NAME_ONLY}", *within))
    return Counter(reasons[file] for file in unchanged(session, list(reasons)))


def text_of(session: DbSession, content: bytes) -> str:
    """Put together from its passages, which overlap."""
    sql = "SELECT start, text FROM search_passage WHERE content = ? ORDER BY number"
    parts, end = [], 0
    for start, stored in session.query(sql, content):
        text = stored.decode()
        parts.append(text[end - start :])
        end = start + len(text)
    return "".join(parts)


def text_from(session: DbSession, content: bytes, place: int) -> tuple[str, int]:
    """The passage in which a place of the text lies, and the place in that."""
    sql = """SELECT start, text FROM search_passage WHERE content = ? AND start <= ?
        ORDER BY number DESC LIMIT 1"""
    start, text = session.one(sql, content, place) or (place, b"")
    return text.decode(), place - start
