"""Taking the nodes that the tree has forgotten out of guests' views.

A view gets a `Forget` that names them, so a device follows from any cursor. Their changes keep
their seqs, and lose all else.
"""

import time
from collections import defaultdict
from contextlib import suppress
from uuid import UUID

from bvfs.catalog.tables import gaps
from bvfs.model import activities
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.operations import Forget, Forgotten, Spent, decode, encode
from bvfs.protocol import wire
from bvfs_server.db.connections import DbSession
from bvfs_server.errors import Forbidden, NotInSpace, Unauthenticated
from bvfs_server.services.accounts import grants
from bvfs_server.services.guests import guest_views
from bvfs_server.services.guests.guest_rows import key_of, packed, unpacked
from bvfs_server.services.server import Server

_VIEWS = """SELECT d.id, account FROM guest_view v JOIN device d ON d.id = v.device
    WHERE revoked IS NULL"""
_FORGOTTEN = f"""SELECT key, fields FROM guest_row r
    WHERE device = ? AND kind = 'node' AND until = {LIVE}
    AND (SELECT 1 FROM node WHERE id = r.key LIMIT 1) IS NULL"""
_ROW = "device = ? AND kind = ? AND key = ? AND until = ?"


def follow(server: Server, tenant: UUID) -> None:
    for device, account in server.pool.query(tenant, _VIEWS):
        if not server.pool.query(tenant, f"{_FORGOTTEN} LIMIT 1", device):
            continue
        # The device may be away, and its view must first show them as deleted.
        with suppress(Unauthenticated, NotInSpace, Forbidden):
            with server.pool.session(tenant) as session:
                caller = grants.caller_of(session, account)
            guest_views.refresh(server, caller, device)
        with server.pool.session(tenant) as session:
            _forget(session, device)


def _forget(session: DbSession, device: bytes) -> None:
    lock = "SELECT seq + 1, greatest(time, ?) FROM guest_view WHERE device = ? FOR UPDATE"
    if not (view := session.one(lock, time.time_ns(), device)):
        return
    found = session.query(_FORGOTTEN, device)
    if not (gone := {node for node, fields in found if not unpacked("node", fields)["links"]}):
        return
    seqs, hidden = defaultdict[NodeId, list[int]](list), set[NodeId]()
    sql = """SELECT kind, key, until, since, fields FROM guest_row
        WHERE device = ? AND kind IN ('node', 'entry', 'xattr', 'label', 'version', 'change')"""
    for kind, key, until, since, data in session.query(sql, device):
        row = unpacked(kind, data)
        if (node := row["id" if kind == "node" else "node"]) not in gone:
            continue
        if kind == "change":
            seqs[node].append(since)
            row.update(node=ROOT, operation=encode(Forgotten(row["time"], since, row["time"])))
            blank = f"UPDATE guest_row SET fields = ? WHERE {_ROW}"
            session.defer(blank, packed(kind, row), device, kind, key, until)
            continue
        session.defer(f"DELETE FROM guest_row WHERE {_ROW}", device, kind, key, until)
        has_gap = "SELECT 1 FROM gap WHERE folder = ? AND tag = ? LIMIT 1"
        if kind == "entry" and session.one(has_gap, row["parent"], gaps.tag_of(row["name"])):
            hidden.add(node)
    spent = (Spent(node, tuple(seqs[node]), node in hidden, node not in hidden) for node in gone)
    seq, moment = view
    change = {"seq": seq, "time": moment, "device": wire.HEARSAY, "node": ROOT}
    change |= activities.begin("", "")._asdict()
    change["operation"] = encode(Forget(moment, nodes=tuple(sorted(spent))))
    add = "INSERT INTO guest_row (device, kind, key, until, since, fields) VALUES (?,?,?,?,?,?)"
    for table in "change", "activity":
        session.defer(add, device, *key_of(table, change), LIVE, seq, packed(table, change))
    session.defer("UPDATE guest_view SET seq = ?, time = ? WHERE device = ?", seq, moment, device)
    session.defer("DELETE FROM guest_save WHERE device = ? AND node = ANY(?)", device, list(gone))


def since(session: DbSession, device: bytes, cursor: int) -> set[NodeId]:
    """The nodes that a view has forgotten after one of its seqs."""
    sql = "SELECT fields FROM guest_row WHERE device = ? AND kind = 'change' AND since > ?"
    changes = (unpacked("change", data) for (data,) in session.query(sql, device, cursor))
    operations = (decode(each["operation"]) for each in changes if each["node"] == ROOT)
    return {spent[0] for op in operations if isinstance(op, Forget) for spent in op.nodes}
