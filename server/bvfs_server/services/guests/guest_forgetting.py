"""Taking what the tree has erased or forgotten out of guests' views.

A view gets a `Forget` that names the nodes, and an `Erase` that names the versions, so a device
follows from any cursor. A forgotten node's changes keep their seqs, and lose all else.
"""

import time
from collections import defaultdict
from contextlib import suppress
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import gaps
from bvfs.model import activities
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.operations import Erase, Forget, Forgotten, Spent, decode, encode
from bvfs.protocol import wire
from bvfs_server.db.connections import DbSession
from bvfs_server.errors import Forbidden, NotInSpace, Unauthenticated
from bvfs_server.services.accounts import grants
from bvfs_server.services.guests import guest_rows, guest_views
from bvfs_server.services.guests.guest_rows import (
    ADD_ROW,
    DROP_ROW,
    Fields,
    key_of,
    packed,
    unpacked,
)
from bvfs_server.services.server import Server

_VIEWS = """SELECT d.id, account FROM guest_view v JOIN device d ON d.id = v.device
    WHERE revoked IS NULL"""
_FORGOTTEN = f"""SELECT key, fields FROM guest_row r
    WHERE device = ? AND kind = 'node' AND until = {LIVE}
    AND (SELECT 1 FROM node WHERE id = r.key LIMIT 1) IS NULL"""
_LIVE = f"SELECT fields FROM guest_row WHERE device = ? AND kind = ? AND until = {LIVE}"
_REWRITE = "UPDATE guest_row SET fields = ? WHERE device = ? AND kind = ? AND key = ? AND until = ?"


def follow(server: Server, tenant: UUID) -> None:
    for device, account in server.pool.query(tenant, _VIEWS):
        with server.pool.session(tenant) as session:
            if not (session.one(f"{_FORGOTTEN} LIMIT 1", device) or _erased(session, device)):
                continue
        # The device may be away, and its view must first show them as deleted or replaced.
        with suppress(Unauthenticated, NotInSpace, Forbidden):
            with server.pool.session(tenant) as session:
                caller = grants.caller_of(session, account)
            guest_views.refresh(server, caller, device)
        with server.pool.session(tenant) as session:
            if session.one("SELECT 1 FROM guest_view WHERE device = ? FOR UPDATE", device):
                _forget(session, device)
                _erase(session, device)


def _forget(session: DbSession, device: bytes) -> None:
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
            session.defer(_REWRITE, packed(kind, row), device, kind, key, until)
            continue
        session.defer(DROP_ROW, device, kind, key, until)
        has_gap = "SELECT 1 FROM gap WHERE folder = ? AND tag = ? LIMIT 1"
        if kind == "entry" and session.one(has_gap, row["parent"], gaps.tag_of(row["name"])):
            hidden.add(node)
    spent = (Spent(node, tuple(seqs[node]), node in hidden, node not in hidden) for node in gone)
    _tell(session, device, Forget(0, nodes=tuple(sorted(spent))))
    session.defer("DELETE FROM guest_save WHERE device = ? AND node = ANY(?)", device, list(gone))


def _erased(session: DbSession, device: bytes) -> dict[tuple[NodeId, int], Fields]:
    """The versions that have content in the view, and none in the tree."""
    found = (unpacked("version", data) for (data,) in session.query(_LIVE, device, "version"))
    shown = {(v["node"], v["number"]): v for v in found if v["manifest"] is not None}
    for each in guest_rows.versions_of(Rows(session), shown):
        if each["manifest"] is not None:
            del shown[each["node"], each["number"]]
    return shown


def _erase(session: DbSession, device: bytes) -> None:
    """What the view still shows as a file's present stays, until the view has moved on."""
    erased = _erased(session, device)
    for (data,) in session.query(_LIVE, device, "node") if erased else ():
        if (node := unpacked("node", data))["links"]:
            erased.pop((node["id"], node["version"]), None)
    for version in erased.values():
        stub = packed("version", version | {"manifest": None})
        session.defer(_REWRITE, stub, device, *key_of("version", version), LIVE)
    if erased:
        _tell(session, device, Erase(0, tuple(sorted(erased))))


def _tell(session: DbSession, device: bytes, operation: Erase | Forget) -> None:
    """At the view's next seq, and with its time."""
    advance = """UPDATE guest_view SET seq = seq + 1, time = greatest(time, ?) WHERE device = ?
        RETURNING seq, time"""
    [(seq, moment)] = session.query(advance, time.time_ns(), device)
    change = {"seq": seq, "time": moment, "device": wire.HEARSAY, "node": ROOT}
    change |= activities.begin("", "")._asdict()
    change["operation"] = encode(operation._replace(time=moment))
    for table in "change", "activity":
        session.defer(ADD_ROW, device, *key_of(table, change), LIVE, seq, packed(table, change))


def since(session: DbSession, device: bytes, cursor: int) -> set[NodeId]:
    """The nodes that a view has forgotten, or erased versions of, after one of its seqs."""
    sql = "SELECT fields FROM guest_row WHERE device = ? AND kind = 'change' AND since > ?"
    changes = (unpacked("change", data) for (data,) in session.query(sql, device, cursor))
    operations = (decode(each["operation"]) for each in changes if each["node"] == ROOT)
    erasures = (op for op in operations if isinstance(op, Erase | Forget))
    lost = (op.nodes if isinstance(op, Forget) else op.versions for op in erasures)
    return {each[0] for some in lost for each in some}
