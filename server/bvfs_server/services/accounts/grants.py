"""What a caller holds: which shares are in force, and which nodes they cover."""

import time
from collections.abc import Iterable
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple
from uuid import UUID

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import NOW, NodeId, new_id
from bvfs.model.operations import Succession
from bvfs.model.units import DAY
from bvfs.namespace import paths
from bvfs.namespace.history import chains
from bvfs.namespace.history.ages import Ages
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import Write
from bvfs_server.errors import Forbidden, NotInSpace, Unauthenticated
from bvfs_server.services.accounts import audit
from bvfs_server.services.accounts.callers import Caller, Grant, Permission, Role

IN_FORCE = "revoked IS NULL AND (expires IS NULL OR expires > ?)"
_KEPT_AFTER_END = 30 * DAY
_NOWHERE = new_id()
_WITH_PARENTS = """WITH RECURSIVE above AS (
        SELECT id, parent, node, permission, seq, aside FROM share WHERE id = ?
        UNION SELECT s.id, s.parent, s.node, s.permission, s.seq, s.aside
        FROM share s JOIN above ON s.id = above.parent)
    SELECT * FROM above"""
_MEMBER = """SELECT t.id, nullif(t.organisation, t.id), t.name, t.status, a.email, m.role
    FROM tenant t LEFT JOIN membership m ON m.account = ?1 LEFT JOIN account a ON a.id = ?1
    WHERE t.id = (SELECT current_tenant())"""


class Stop(StrEnum):
    """Why a share shows nothing for now."""

    DELETED = "It was deleted"
    REPLACED = "Another file took its name, and not by a save"
    TRASH = "It was moved to a trash folder"
    BACKUP = "It has only a backup's name"
    CONFLICT = "It has only a conflict copy's name"
    OUTSIDE = "It is no longer in the share under which a guest shared it"


class ShareStatus(NamedTuple):
    node: NodeId
    stop: Stop | None

    @property
    def covered(self) -> NodeId:
        """The node for a `Grant`. A deleted one stays, since a guest's edit may bring it back."""
        return self.node if self.stop in (None, Stop.DELETED, Stop.REPLACED) else _NOWHERE


def caller_of(session: DbSession, account: UUID) -> Caller:
    """By what Postgres says now."""
    [(tenant, first, name, status, email, role)] = session.query(_MEMBER, account)
    space = name.rpartition("/")[2]
    if role is None:
        raise (
            NotInSpace(space)
            if first
            else Unauthenticated("The user is no longer in the organisation")
        )
    if status != "active":
        raise Forbidden(f"The organisation is {status}", "Ask whoever runs the server")
    held = held_by(session, account) if role == Role.GUEST else ()
    return Caller(tenant, account, email, Role(role), held, None, space, first)


def held_by(session: DbSession, account: UUID) -> tuple[Grant, ...]:
    sql = f"SELECT id, permission, seq FROM share WHERE grantee = ? AND {IN_FORCE} ORDER BY id"
    return tuple(
        Grant(share, standing(session, share).covered, Permission(permission), seq)
        for share, permission, seq in session.query(sql, account, time.time_ns())
    )


def standing(session: DbSession, share: UUID) -> ShareStatus:
    """What a guest shared is open only while it lies in the grant that let them share it."""
    rows, chain = Rows(session), []
    found = {row[0]: row for row in session.query(_WITH_PARENTS, share)}
    while share in found:
        chain.append(row := found.pop(share))
        share = row[1]
    above, now = None, ShareStatus(_NOWHERE, Stop.DELETED)
    for each, _, node, permission, seq, was_aside in reversed(chain):
        is_outside = above is not None and not covering(rows, [above], node)
        now = ShareStatus(node, Stop.OUTSIDE if is_outside else _stop(rows, node, was_aside))
        above = Grant(each, now.covered, Permission(permission), seq)
    return now


def _stop(rows: Rows, node: NodeId, was_aside: str | None) -> Stop | None:
    if (found := rows.find_node(node)) and found.links:
        way = chains.node_aside(rows, node)
        return Stop[way.name] if way and way != was_aside else None
    last = past.last_entry(rows, node)
    is_replaced = found and found.is_file and last and rows.entry(last.parent, last.name)
    return Stop.REPLACED if is_replaced else Stop.DELETED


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


def revoke(session: DbSession, actor: str, where: str, *bindings: object) -> None:
    """These shares, and all that guests have made under them. Hold the tenant's lock."""
    sql = f"""WITH RECURSIVE ending (id) AS (
            SELECT id FROM share WHERE {where}
            UNION SELECT s.id FROM share s JOIN ending ON s.parent = ending.id)
        UPDATE share SET revoked = ?
        WHERE revoked IS NULL AND id IN (SELECT id FROM ending) RETURNING id"""
    for (share,) in session.query(sql, *bindings, time.time_ns()):
        audit.record(session, actor, "share.revoke", str(share))


def revoke_links(session: DbSession, actor: str, creator: UUID) -> None:
    revoke(session, actor, "creator = ? AND grantee IS NULL", creator)


def drop_ended(session: DbSession) -> None:
    """If the database goes back, `backups.revoke_again` finds their ids in the audit log."""
    sql = """DELETE FROM share WHERE least(expires, revoked) <= ?
        AND id NOT IN (SELECT parent FROM share WHERE parent IS NOT NULL)"""
    session.defer(sql, Ages(Rows(session)).old_time(_KEPT_AFTER_END))


class ShareNodes:
    """In one write. A share passes to another node only by an operation that says it is a save."""

    def __init__(self, tx: Write) -> None:
        self._tx = tx

    @cached_property
    def _shared(self) -> set[NodeId]:
        sql = "SELECT DISTINCT node FROM share WHERE revoked IS NULL"
        return {node for (node,) in self._tx.session.query(sql)}

    def pass_on(self, succession: Succession) -> None:
        """After the operation. Another device may have kept the old node in use meanwhile."""
        tx, (old, new) = self._tx, succession
        if old not in self._shared or not all(
            (node := tx.find_node(each)) and node.is_file for each in succession
        ):
            return
        tx.flush()
        taken = tx.entries_of(new)
        if taken and all(
            chains.entry_aside(tx, left)
            or any(left.parent == each.parent and left.name.startswith(each.name) for each in taken)
            for left in tx.entries_of(old)
        ):
            tx.session.query("UPDATE share SET node = ? WHERE node = ?", new, old)
            self._shared.add(new)
