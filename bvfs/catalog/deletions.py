"""The names that were deleted, told apart by whether they went alone or with their folder.

A name went with its folder if one activity deleted both. Subqueries are scalar, so that neither
engine turns them into a join over a whole table.
"""

from collections.abc import Iterator, Sequence
from stat import S_IFDIR, S_IFMT
from typing import NamedTuple

from bvfs.catalog.rows import NODE_COLUMNS, Row, Rows, node_of
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.records import Entry, Node

_BATCH = 100
_ENTRY = "e.parent, e.name, e.node, e.since, e.until"


def _is_folder(node: str) -> str:
    mode = f"SELECT mode FROM node WHERE id = {node} AND until = {LIVE}"
    return f"({mode}) & {S_IFMT(0xFFFF)} = {S_IFDIR}"


def _activity(seq: str) -> str:
    return f"coalesce((SELECT id FROM activity WHERE seq <= {seq} ORDER BY seq DESC LIMIT 1), 0)"


_IS_LAST = "(SELECT 1 FROM entry WHERE node = e.node AND until > e.until LIMIT 1) IS NULL"
_WITH_FOLDER = f"""(SELECT f.until < {LIVE} AND {_activity("f.until")} = {_activity("e.until")}
    FROM entry f WHERE f.node = e.parent ORDER BY f.until DESC LIMIT 1) IS TRUE"""
# What was replaced, or a file whose name another has taken, is in the past of that one.
_IS_SUCCEEDED = f"""(SELECT 1 FROM entry x
    WHERE x.parent = e.parent AND x.name = e.name AND x.until > e.until
    AND (x.since = e.until OR NOT ({_is_folder("e.node")} OR {_is_folder("x.node")})) LIMIT 1)
    IS NOT NULL"""
_IS_DELETED = f"e.until < {LIVE} AND CASE WHEN {_IS_LAST} THEN NOT {_IS_SUCCEEDED} ELSE FALSE END"
_IS_KEPT = f"""(SELECT 1 FROM purged WHERE node = e.node AND seq > e.until LIMIT 1) IS NULL
    AND (SELECT manifest IS NULL FROM version WHERE node = e.node AND number =
        (SELECT version FROM node WHERE id = e.node AND until = {LIVE})) IS NOT TRUE"""
_WENT_ALONE = f"CASE WHEN {_WITH_FOLDER} THEN FALSE ELSE {_IS_DELETED} AND {_IS_KEPT} END"
_WENT_ALONG = f"{_IS_DELETED} AND {_WITH_FOLDER}"


class Deleted(NamedTuple):
    entry: Entry
    node: Node


class Holdings(NamedTuple):
    """What went with a folder, at any depth, and can come back."""

    files: int = 0
    folders: int = 0
    size: int = 0
    is_more: bool = False  # There was too much to count.
    is_erased: bool = False  # It had files, and none is left.


def _below(tops: Sequence[NodeId]) -> str:
    """These nodes, and all that lie or last lay under them."""
    return f"""WITH RECURSIVE below (id) AS (
        SELECT id FROM node WHERE until = {LIVE} AND id IN ({", ".join("?" * len(tops))})
        UNION SELECT e.node FROM below CROSS JOIN entry e
            WHERE e.parent = below.id AND {_IS_LAST})"""


def alone(rows: Rows, before: int = LIVE, tops: Sequence[NodeId] = ()) -> Iterator[Deleted]:
    """Newest first: at and under these folders, or anywhere."""
    if tops:
        sql = f"""{_below(tops)} SELECT {_ENTRY} FROM below CROSS JOIN entry e
            WHERE e.node = below.id AND e.until < {LIVE} AND e.until < ? AND {_WENT_ALONE}
            ORDER BY e.until DESC"""
        found = rows.query(sql, *tops, before)
        for start in range(0, len(found), _BATCH):
            yield from _with_nodes(rows, found[start : start + _BATCH])
        return
    sql = f"""SELECT {_ENTRY} FROM entry e WHERE e.until < {LIVE} AND e.until <= ?1
        AND (e.until < ?1 OR e.node < ?2) AND {_WENT_ALONE}
        ORDER BY e.until DESC, e.node DESC LIMIT {_BATCH}"""
    after = b""  # On a replica, unsynced names can go at one seq.
    while page := rows.query(sql, before, after):
        yield from _with_nodes(rows, page)
        before, after = page[-1][4], page[-1][2]


def along_with(rows: Rows, folder: NodeId, after: bytes = b"") -> Iterator[Deleted]:
    """What a deleted folder held, in the order of the names' bytes."""
    sql = f"""SELECT {_ENTRY} FROM entry e WHERE e.parent = ? AND e.name > ?
        AND {_WENT_ALONG} AND {_IS_KEPT} ORDER BY e.name, e.until LIMIT {_BATCH}"""
    while page := rows.query(sql, folder, after):
        yield from _with_nodes(rows, page)
        after = page[-1][1]


def holdings(rows: Rows, folder: NodeId, most: int) -> Holdings:
    size = f"(SELECT size FROM node WHERE id = e.node AND until = {LIVE})"
    sql = f"""WITH RECURSIVE held (id, is_folder, is_kept, size) AS (
        SELECT id, TRUE, FALSE, size FROM node WHERE id = ? AND until = {LIVE}
        UNION ALL SELECT e.node, {_is_folder("e.node")}, {_IS_KEPT}, {size}
            FROM held CROSS JOIN entry e
            WHERE held.is_folder AND e.parent = held.id AND {_WENT_ALONG})
        SELECT is_folder, is_kept, size FROM held LIMIT {most + 2}"""
    found = rows.query(sql, folder)[1:]
    sizes = [size for is_folder, is_kept, size in found[:most] if is_kept and not is_folder]
    folders = sum(bool(is_folder and is_kept) for is_folder, is_kept, _ in found[:most])
    is_more, had_files = len(found) > most, not all(is_folder for is_folder, _, _ in found)
    return Holdings(len(sizes), folders, sum(sizes), is_more, had_files and not (sizes or is_more))


def folders(rows: Rows, tops: Sequence[NodeId], upto: int) -> list[NodeId]:
    """All at and under these that were deleted by a seq, and are not purged."""
    sql = f"""{_below(tops)} SELECT e.node FROM below CROSS JOIN entry e
        WHERE e.node = below.id AND e.until < {LIVE} AND e.until <= ?
        AND {_is_folder("e.node")} AND {_IS_LAST} AND {_IS_KEPT}"""
    return [node for (node,) in rows.query(sql, *tops, upto)] if tops else []


def _with_nodes(rows: Rows, found: list[Row]) -> list[Deleted]:
    entries = [Entry(*row) for row in found]
    ids = [entries[min(index, len(entries) - 1)].node for index in range(_BATCH)]  # One statement.
    sql = (
        f"SELECT {NODE_COLUMNS} FROM node WHERE until = {LIVE} AND id IN (?{', ?' * (_BATCH - 1)})"
    )
    nodes = {row[0]: node_of(row) for row in rows.query(sql, *ids)}
    return [Deleted(entry, nodes[entry.node]) for entry in entries]
