"""The chunks that a guest may read and name: those they sent, and those of files they may see.

To a guest, every other chunk is one that the server does not have.
"""

from collections.abc import Collection, Iterable
from functools import cache

from bvfs.catalog.rows import Rows
from bvfs.model.ids import ChunkId, NodeId
from bvfs_server.db.session import Session
from bvfs_server.services import grants
from bvfs_server.services.callers import Caller

Shown = tuple[ChunkId, NodeId, int]  # With the version that holds it.


def note(session: Session, caller: Caller, shown: Iterable[Shown]) -> None:
    add = """INSERT INTO guest_chunk (account, chunk, node, number)
        SELECT ?, * FROM unnest(?::bytea[], ?::bytea[], ?::bigint[])
        ON CONFLICT (account, chunk, node) DO UPDATE SET number = excluded.number"""
    if once := sorted({each[:2]: each for each in shown}.values()):
        session.query(add, caller.account, *map(list, zip(*once, strict=True)))


def note_sent(session: Session, caller: Caller, chunks: Iterable[ChunkId]) -> None:
    note(session, caller, ((chunk, b"", 0) for chunk in chunks))


def known(session: Session, caller: Caller, chunks: Collection[ChunkId]) -> set[ChunkId]:
    """Those of these that the caller may know of."""
    if not caller.is_guest or not chunks:
        return set(chunks)
    sql = """SELECT chunk, node FROM guest_chunk g WHERE account = ? AND chunk = ANY(?)
        AND (number = 0 OR EXISTS (SELECT 1 FROM version v
            WHERE v.node = g.node AND v.number = g.number AND manifest IS NOT NULL))"""

    @cache
    def is_shared(node: NodeId) -> bool:
        return grants.covering(Rows(session), caller.grants, node) is not None

    found = session.query(sql, caller.account, list(chunks)) if caller.grants else []
    return {chunk for chunk, node in found if not node or is_shared(node)}
