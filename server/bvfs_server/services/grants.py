"""Which shares are in force, and which nodes they cover."""

import time
from collections.abc import Iterable
from uuid import UUID

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import NOW, NodeId
from bvfs.namespace import heirs, paths
from bvfs_server.db.session import Session
from bvfs_server.services import audit
from bvfs_server.services.callers import Grant, Permission

IN_FORCE = "revoked IS NULL AND (expires IS NULL OR expires > ?)"


def held_by(session: Session, account: UUID) -> tuple[Grant, ...]:
    sql = f"SELECT id, node, permission, seq FROM share WHERE grantee = ? AND {IN_FORCE}"
    return tuple(
        Grant(share, follow(session, share, node), Permission(permission), seq)
        for share, node, permission, seq in session.query(
            f"{sql} ORDER BY id", account, time.time_ns()
        )
    )


def follow(session: Session, share: UUID, node: NodeId) -> NodeId:
    """The share's node by now. It is noted, so that each save is looked at only once."""
    heir = heir_of(Rows(session), node)
    if heir != node:
        note = """UPDATE share SET node = ?1 WHERE id = (
            SELECT id FROM share WHERE id = ?2 AND node = ?3 FOR UPDATE SKIP LOCKED)"""
        session.query(note, heir, share, node)
    return heir


def heir_of(rows: Rows, node: NodeId) -> NodeId:
    """A share passes to the file that a save puts in its place, and to no later namesake."""
    found = rows.find_node(node)
    return heirs.successor(rows, node, by_save=True) if found and not found.is_folder else node


def covering(rows: Rows, grants: Iterable[Grant], node: NodeId) -> Grant | None:
    """A deleted node is covered if it was deleted from the share, and would come back into it."""
    deleted = set()
    while (found := rows.find_node(node)) and not found.links:
        if node in deleted or not (names := past.entries_ever(rows, node)):
            return None
        deleted.add(node)
        last = names[-1]
        then = folders_above(rows, node, last.until - 1)
        grants = [grant for grant in grants if grant.node in then and grant.seq < last.until]
        node = last.parent
    above = folders_above(rows, node)
    return next((grant for grant in grants if grant.node in above), None)


def folders_above(rows: Rows, node: NodeId, seq: int = NOW) -> set[NodeId]:
    """By any of its names, and with the node itself."""
    names = rows.entries_of(node, seq)
    return {node, *(each for name in names for each in paths.ancestry(rows, name.parent, seq))}


def revoke(session: Session, actor: str, where: str, *bindings: object) -> None:
    """These shares, and all that guests have made under them. Hold the tenant's lock."""
    sql = f"""WITH RECURSIVE ending (id) AS (
            SELECT id FROM share WHERE {where}
            UNION SELECT s.id FROM share s JOIN ending ON s.parent = ending.id)
        UPDATE share SET revoked = ?
        WHERE revoked IS NULL AND id IN (SELECT id FROM ending) RETURNING id"""
    for (share,) in session.query(sql, *bindings, time.time_ns()):
        audit.record(session, actor, "share.revoke", str(share))
