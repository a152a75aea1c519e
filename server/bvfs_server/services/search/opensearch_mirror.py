"""Keeping OpenSearch's copy of a tenant's search index in step, and asking it while it is.

Postgres notes what the copy lacks in the transaction that changes the index, so an outage of any
length loses nothing.
"""

import secrets
import time
from typing import TYPE_CHECKING
from uuid import UUID

from prometheus_client import Counter

from bvfs.model.units import SECOND
from bvfs.search.words import Term
from bvfs_server.db import documents, search_index
from bvfs_server.db.connections import DbSession
from bvfs_server.db.documents import Json, Mirror
from bvfs_server.db.search_index import IS_WITHIN, Scores, Within
from bvfs_server.errors import Unavailable
from bvfs_server.services.server import Server

if TYPE_CHECKING:
    from bvfs_server.db.opensearch import Cluster

BATCH = 500
MOST_LAG = 10 * SECOND
_BATCH_CHARACTERS = 4_000_000
_FALLBACKS = Counter("bvfs_search_fallbacks", "Searches that OpenSearch did not answer", ["reason"])

_NOTE = """INSERT INTO search_unsent (is_file, key, since)
    SELECT ?::int::boolean, unnest(?::bytea[]), ? FROM search_mirror"""
_NOTE_ALL = """INSERT INTO search_unsent (is_file, key, since)
    SELECT true, id, 0 FROM search_file
    UNION ALL SELECT false, key, 0 FROM search_content WHERE is_read"""
_UNSENT = "SELECT serial, is_file, key, since FROM search_unsent ORDER BY serial LIMIT ?"
_STILL_THERE = f"SELECT id, content FROM search_file WHERE id = ANY(?3) AND {IS_WITHIN}"
# By the clock, since versions must rise also past a batch that was rolled back, and past `recover`.
_NEXT_VERSION = "SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::bigint"


def note(session: DbSession, files: list[bytes], contents: list[bytes]) -> None:
    """Call it under the index's lock, for all that was added, changed or dropped."""
    for is_file, keys in (False, contents), (True, files):
        if keys:
            session.query(_NOTE, is_file, keys, time.time_ns())


def forget(session: DbSession) -> None:
    """The copy is not asked any more, and is made anew. Call it under the index's lock."""
    session.query("DELETE FROM search_unsent")
    session.query("DELETE FROM search_mirror")


def send_some(server: Server, tenant: UUID) -> bool:
    """Take one turn, unless another process is at it. Returns whether more is waiting."""
    if not (cluster := server.opensearch):
        return False
    with server.pool.session(tenant) as session:
        if not search_index.claim(session, "mirror"):
            return False
        [(version,)], mirror = session.query(_NEXT_VERSION), _mirror(session, tenant)
        if mirror and cluster.holds(mirror):
            return _send(session, cluster, mirror._replace(version=version))
        cluster.begin(mirror := Mirror(tenant, secrets.token_hex(8), version))
        search_index.lock(session)
        forget(session)
        session.query("INSERT INTO search_mirror (generation, version) VALUES (?, ?)", *mirror[1:])
        session.query(_NOTE_ALL)
        return True


def _mirror(session: DbSession, tenant: UUID) -> Mirror | None:
    row = session.one("SELECT generation, version FROM search_mirror")
    return Mirror(tenant, *row) if row else None


def _send(session: DbSession, cluster: "Cluster", mirror: Mirror) -> bool:
    batch: dict[bytes, Json | None] = {}
    serials, characters = [], 0
    for serial, is_file, key, _ in session.query(_UNSENT, BATCH):
        serials.append(serial)
        if is_file:
            row = session.one("SELECT path, node, content FROM search_file WHERE id = ?", key)
            batch[key] = documents.of_file(mirror, *row) if row else None
        else:
            text = search_index.text_of(session, key)
            batch[key] = documents.of_content(text) if text else None
            if (characters := characters + len(text)) > _BATCH_CHARACTERS:
                break
    if not serials:
        return False
    cluster.write(mirror, batch)
    search_index.lock(session)
    session.query("DELETE FROM search_unsent WHERE serial = ANY(?)", serials)
    session.query("UPDATE search_mirror SET version = ?", mirror.version)
    return bool(session.one(_UNSENT, 1))


def matches(
    server: Server, tenant: UUID, session: DbSession, terms: list[Term], within: Within, limit: int
) -> tuple[Scores, int] | None:
    """As `fulltext.matches`, with how many were left out as stale. None if Postgres must answer."""
    if not (cluster := server.opensearch):
        return None
    if not documents.can_find(terms, within, limit):
        return _fall_back("query")
    mirror, oldest = _mirror(session, tenant), session.one(_UNSENT, 1)
    if not mirror or (oldest and time.time_ns() - oldest[-1] > MOST_LAG):
        return _fall_back("behind")
    try:
        found = cluster.search(mirror, terms, within, limit)
    except Unavailable:
        return _fall_back("unavailable")
    if found is None:
        return _fall_back("behind")
    # The copy may lag, and only Postgres is trusted with who may see what.
    present = set(session.query(_STILL_THERE, *within, [file for file, _, _ in found]))
    scores = {file: score for file, content, score in found if (file, content) in present}
    return scores, len(found) - len(scores)


def _fall_back(reason: str) -> tuple[Scores, int] | None:
    _FALLBACKS.labels(reason).inc()
    return None
