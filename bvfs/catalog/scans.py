"""Going through whole tables, past rows included, a page at a time."""

from collections.abc import Iterable, Iterator
from stat import S_IFREG
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import PAGE_ROWS, VERSION_COLUMNS, Rows, version_of
from bvfs.model.ids import LIVE, ROOT, NodeId, PackId
from bvfs.model.records import PackState, Version

_VERSIONS = f"""SELECT {VERSION_COLUMNS} FROM version WHERE (node, number) > (?, ?)
    ORDER BY node, number LIMIT {PAGE_ROWS}"""


class Pack(NamedTuple):
    id: PackId
    state: PackState
    size: int  # 0 while it is being written.


def file_totals(rows: Rows) -> tuple[int, int]:
    """How many regular files there are now, and their bytes."""
    # Two sparse files can be larger than SQL's integers, so sum each half of the size.
    sql = f"""SELECT count(*), coalesce(sum(size >> 32), 0), coalesce(sum(size & {2**32 - 1}), 0)
        FROM node WHERE until = {LIVE} AND links > 0 AND mode & {0o170000} = {S_IFREG}"""
    count, high, low = rows.query(sql)[0]
    return count, (high << 32) + low


def store_totals(rows: Rows) -> tuple[int, int, int, int]:
    """The versions that have content; the bytes of all chunks, their number and their packs'."""
    sql = """SELECT (SELECT count(manifest) FROM version), coalesce(sum(length), 0), count(*),
        (SELECT count(*) FROM pack) FROM chunk"""
    versions, stored, chunks, packs = rows.query(sql)[0]
    return versions, stored, chunks, packs


def packs(rows: Rows) -> list[Pack]:
    found = rows.query("SELECT id, state, size FROM pack ORDER BY id")
    return [Pack(pack, PackState(state), size) for pack, state, size in found]


def versions(rows: Rows, nodes: Iterable[NodeId] | None = None) -> Iterator[Version]:
    """The versions of these nodes, or of all. Those of one node come together, oldest first."""
    if nodes is not None:
        for node in sorted(nodes):
            yield from rows.versions(node)
        return
    after = (b"", 0)
    while page := rows.query(_VERSIONS, *after):
        yield from map(version_of, page)
        after = page[-1][:2]


def nodes_ever_at(rows: Rows, names: list[bytes]) -> set[NodeId]:
    """Every node that ever had the path with these parts, or a name in a folder that had."""
    found = {ROOT}
    for name in names:
        sql = "SELECT node FROM entry WHERE parent = ? AND name = ?"
        found = {node for parent in found for (node,) in rows.query(sql, parent, name)}
    todo = list(found)
    while todo:
        for (node,) in rows.query("SELECT node FROM entry WHERE parent = ?", todo.pop()):
            if node not in found:
                found.add(node)
                todo.append(node)
    return found


def last_path(rows: Rows, node: NodeId) -> bytes | None:
    """A path that the node has, or else the last that it had. None if its rows lead nowhere."""
    names: dict[NodeId, bytes] = {}
    while node != ROOT:
        entry = past.last_entry(rows, node)
        if entry is None or node in names:
            return None
        names[node], node = entry.name, entry.parent
    return b"/" + b"/".join(reversed(names.values()))
