"""What a guest may see, as the rows of a catalog."""

from collections.abc import Collection, Iterable
from stat import S_IFDIR, S_ISDIR
from typing import Any

from bvfs.catalog import replication
from bvfs.catalog.replication import TABLES
from bvfs.catalog.rows import Rows
from bvfs.model.ids import LIVE, NOW, ROOT, NodeId
from bvfs.model.labels import LabelKind
from bvfs.model.limits import VIEW_NAME
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.namespace import paths

Fields = dict[str, Any]
Key = tuple[str, bytes]  # A table, and a row's key in it.
Name = tuple[NodeId, bytes, NodeId]  # A folder, a name in it, and the node that has it.

SEQ_COLUMNS = ("seq", "since", "until")  # A view has seqs of its own.
LASTING = {name for name, table in TABLES.items() if table.kind is replication.TableKind.ADDED}
LABEL_KINDS = (LabelKind.TAG.value, LabelKind.META.value)  # The others tell of nodes elsewhere.
ADD_ROW = "INSERT INTO guest_row (device, kind, key, until, since, fields) VALUES (?,?,?,?,?,?)"
DROP_ROW = "DELETE FROM guest_row WHERE device = ? AND kind = ? AND key = ? AND until = ?"


def columns_of(table: str) -> list[str]:
    return [name for name in TABLES[table].columns.split(", ") if name not in SEQ_COLUMNS]


def key_of(table: str, fields: Fields) -> Key:
    key = [fields[name] for name in TABLES[table].key.split(", ")]
    return table, key[0] if table in ("node", "page") else to_bytes(key)


def packed(table: str, fields: Fields) -> bytes:
    return to_bytes([fields[name] for name in columns_of(table)])


def unpacked(table: str, data: bytes) -> Fields:
    return dict(zip(columns_of(table), from_bytes(data), strict=True))


def way_to(rows: Rows, tops: Iterable[NodeId], seq: int = NOW) -> list[Name]:
    """The names that lead from the root to these nodes."""
    on_the_way = {node for top in tops for node in paths.ancestry(rows, top, seq)}
    firsts = (entry for node in sorted(on_the_way) for entry in rows.entries_of(node, seq)[:1])
    return [(entry.parent, entry.name, entry.node) for entry in firsts]


def below(rows: Rows, tops: set[NodeId], seq: int) -> dict[Key, Fields]:
    """All below these live nodes. Each folder above them is bare, and holds only the way."""
    live = f"until = {LIVE}" if seq == NOW else f"since <= {seq:d} AND until > {seq:d}"
    names, inside, level = set(way_to(rows, tops, seq)), set(tops), list(tops)
    while level:
        sql = f"SELECT parent, name, node FROM entry WHERE parent = ANY(?) AND {live}"
        found = rows.query(f"{sql} AND name <> ?", level, VIEW_NAME)  # No share has the sandboxes.
        names.update(found)
        level = list({node for *_, node in found} - inside)
        inside.update(level)
    ids = list(inside)
    nodes = {each["id"]: each for each in _select(rows, "node", f"id = ANY(?) AND {live}", ids)}
    for folder in {ROOT, *(parent for parent, *_ in names)} - inside:
        nodes[folder] = dict.fromkeys(columns_of("node"), 0)
        nodes[folder].update(id=folder, mode=S_IFDIR | 0o755, target=None)
    _count_links(nodes, names)
    labelled = f"node = ANY(?) AND kind = ANY(?) AND {live}"
    tables = {
        "node": list(nodes.values()),
        "entry": [dict(zip(("parent", "name", "node"), name, strict=True)) for name in names],
        "xattr": _select(rows, "xattr", f"node = ANY(?) AND {live}", ids),
        "label": _select(rows, "label", labelled, ids, list(LABEL_KINDS)),
    }
    return {key_of(table, each): each for table, found in tables.items() for each in found}


def node_at(rows: Rows, node: NodeId, seq: int = NOW) -> Fields:
    return _select(rows, "node", "id = ?1 AND since <= ?2 AND until > ?2", node, seq)[0]


def deleted(node: Fields) -> Fields:
    """What stays of a node that has left the view, for programs that still have it open."""
    return {**node, "inode": 0, "links": 0, "xattrs": 0}


def versions_of(rows: Rows, versions: Collection[tuple[NodeId, int]]) -> list[Fields]:
    wanted = "(node, number) IN (SELECT * FROM unnest(?::bytea[], ?::bigint[]))"
    ids, numbers = [node for node, _ in versions], [number for _, number in versions]
    found = _select(rows, "version", wanted, ids, numbers)
    return [{**each, "branch": None, "supersedes": 0} for each in found]


def _count_links(nodes: dict[NodeId, Fields], names: set[Name]) -> None:
    """Neither a link count nor an inode number may tell of what lies outside."""
    for node in nodes.values():
        node.update(inode=0, links=2 if S_ISDIR(node["mode"]) else 0)
    for parent, _, node_id in names:
        nodes[parent if S_ISDIR(nodes[node_id]["mode"]) else node_id]["links"] += 1


def _select(rows: Rows, table: str, where: str, *bindings: object) -> list[Fields]:
    columns = columns_of(table)
    found = rows.query(f"SELECT {', '.join(columns)} FROM {table} WHERE {where}", *bindings)
    return [dict(zip(columns, row, strict=True)) for row in found]
