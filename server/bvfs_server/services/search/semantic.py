"""Embedding each distinct passage of a tenant once, and ranking files by what they mean."""

import errno
import threading
import time
from functools import cache
from typing import TYPE_CHECKING, NamedTuple
from uuid import UUID

from blake3 import blake3
from prometheus_client import Counter

from bvfs.model.errors import BvfsError, PlainError, how_to_install
from bvfs_server.db import search_index, vectors
from bvfs_server.db.connections import DbSession
from bvfs_server.db.search_index import VECTORS, Scores, Within
from bvfs_server.errors import Unavailable
from bvfs_server.services.server import Server

if TYPE_CHECKING:
    from bvfs.search.embedding import Model

PASSAGES_A_TURN = 200
_CONTENTS_A_TURN = 50
_LOADING = threading.Lock()
_EMBEDDED = Counter("bvfs_embedded_passages", "Passages that went through the model")


class Meaning(NamedTuple):
    embedding: bytes
    model: bytes


def _model(server: Server) -> "Model":
    """The first call may download it."""
    if not server.settings.model:
        cause = "Searching by meaning is not turned on for this server"
        raise PlainError(
            errno.ENOTSUP,
            cause,
            "Ask whoever runs the server",
            hint="Ask its operator to set BVFS_MODEL",
        )
    with server.pool.session(None) as session:
        vectors.require_pgvector(session)
    with _LOADING:
        return _load(server.settings.model)


@cache
def _load(name: str) -> "Model":
    try:
        from bvfs.search.embedding import Model

        return Model(name)
    except ImportError as error:
        cause = "Searching by meaning needs packages that the server lacks"
        raise PlainError(errno.ENOTSUP, cause, f"{how_to_install('semantic')} there") from error
    except BvfsError as error:
        next_step = "Check the server's network, and its BVFS_MODEL"
        raise Unavailable("The model", error.cause, next_step) from error


def of_query(server: Server, query: str) -> Meaning:
    model = _model(server)
    return Meaning(model.embed(query), model.identity)


def nearest(
    session: DbSession, meaning: Meaning, within: Within, limit: int
) -> tuple[Scores, dict[bytes, int]]:
    from bvfs.search.embedding import LEAST_SIMILARITY

    return vectors.nearest(session, *meaning, LEAST_SIMILARITY, within, limit)


def embed_some(server: Server, tenant: UUID) -> bool:
    """Take one turn, unless another process is at it. Returns whether more is waiting."""
    model = _model(server)
    with server.pool.session(tenant) as session:
        if not search_index.claim(session, VECTORS):
            return False
        if contents := vectors.unembedded(session, model.identity, _CONTENTS_A_TURN):
            _embed(session, model, contents)
            return True
        search_index.lock(session)
        is_unread = session.one("SELECT 1 FROM search_content WHERE NOT is_read LIMIT 1")
        if not (is_unread or vectors.unembedded(session, model.identity, 1)):
            vectors.drop_unused(session, time.time_ns())
        return False


def _embed(session: DbSession, model: "Model", contents: list[bytes]) -> None:
    """A long text takes several turns, each of which keeps its vectors."""
    from bvfs.search.embedding import key_of, passages

    new: dict[bytes, bytes] = {}
    whole: dict[bytes, dict[int, bytes]] = {}
    for content in contents:
        cut = dict(passages(search_index.text_of(session, content)))
        keys = {start: blake3(model.identity + key_of(cut[start])).digest(16) for start in cut}
        known = vectors.known(session, keys.values()) | new.keys()
        lacking = [*{key: cut[start] for start, key in keys.items() if key not in known}.items()]
        room = PASSAGES_A_TURN - len(new)
        new.update((key, model.embed(passage)) for key, passage in lacking[:room])
        if len(lacking) > room:
            break
        whole[content] = keys
    _EMBEDDED.inc(len(new))
    search_index.lock(session)
    vectors.add(session, new)
    for content, keys in whole.items():
        # One that seemed empty may have left the index for that moment.
        if keys or not search_index.text_of(session, content).strip():
            vectors.attach(session, content, model.identity, keys)
