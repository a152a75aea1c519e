"""The rows that one activity opened and closed, and the activities that touched a tree.

A row that was opened and closed within one stretch is never read, so temporary files cost little.
"""

from stat import S_IFDIR, S_IFMT
from typing import NamedTuple

from bvfs.catalog.rows import ENTRY_COLUMNS, NODE_COLUMNS, Rows, node_of
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.records import Entry, Node

# The stretches of the activity ?1, cut to the seqs from ?3 to ?2. Each is `a <= seq < b`.
_SPANS = """WITH s (a, b) AS MATERIALIZED (
    SELECT CASE WHEN seq < ?3 THEN ?3 ELSE seq END,
        coalesce((SELECT min(seq) FROM activity WHERE seq > x.seq AND seq <= ?2), ?2 + 1)
    FROM activity x WHERE id = ?1 AND +seq <= ?2
        AND seq >= (SELECT max(seq) FROM activity WHERE seq <= ?3))"""
_NODE = f"n.{NODE_COLUMNS.replace(', ', ', n.')}"
_ENTRY = f"e.{ENTRY_COLUMNS.replace(', ', ', e.')}"
_CLOSED = (
    f"{{0}}.until >= s.a AND {{0}}.until < s.b AND {{0}}.until < {LIVE} AND +{{0}}.since < s.a"
)
_OPENED = "{0}.since >= s.a AND {0}.since < s.b AND +{0}.until >= s.b"
_NODES = f"{_SPANS} SELECT s.a, {_NODE} FROM s CROSS JOIN node n WHERE"
_ENTRIES = f"{_SPANS} SELECT s.a, {_ENTRY} FROM s CROSS JOIN entry e WHERE"
_KEPT_ENTRIES = f"""{_SPANS} SELECT s.a, {_ENTRY} FROM s CROSS JOIN node n CROSS JOIN entry e
    WHERE {_OPENED.format("n")} AND e.node = n.id AND e.until >= s.b AND +e.since < s.a"""
_PRUNED = f"""{_SPANS} SELECT p.a, p.low, p.high, {_ENTRY} FROM (
        SELECT s.a, s.b, v.node, min(v.number) AS low, max(v.number) AS high
        FROM s CROSS JOIN version v WHERE v.seq >= s.a AND v.seq < s.b AND v.manifest IS NULL
        GROUP BY s.a, s.b, v.node) AS p CROSS JOIN entry e
    WHERE e.node = p.node AND e.until >= p.b AND +e.since < p.a"""
_BELOW = """WITH RECURSIVE below (node) AS (
        SELECT node FROM entry WHERE parent = ?1 AND name = ?2
        UNION SELECT e.node FROM below b CROSS JOIN entry e WHERE e.parent = b.node)"""
_ROWS_BELOW = f"{_BELOW} SELECT n.since FROM below b CROSS JOIN node n WHERE n.id = b.node LIMIT ?3"
_PRUNED_BELOW = f"""{_BELOW} SELECT v.seq FROM below b CROSS JOIN version v
    WHERE v.node = b.node AND v.manifest IS NULL LIMIT ?3"""
_LABELLED = f"""{_SPANS} SELECT l.node FROM s CROSS JOIN label l WHERE {_OPENED.format("l")}
    UNION SELECT l.node FROM s CROSS JOIN label l WHERE {_CLOSED.format("l")}"""
_LABELS_BELOW = f"""{_BELOW} SELECT l.since, l.until FROM below b CROSS JOIN label l
    WHERE l.node = b.node LIMIT ?3"""
# The number of names that a file has now. It is NULL for a folder.
_LINKS = f"""(SELECT links FROM node
    WHERE id = {{0}}.node AND until = {LIVE} AND mode & {S_IFMT(0xFFFF)} != {S_IFDIR})"""
_NAMED = f"""SELECT 1 FROM s CROSS JOIN entry e
    WHERE {_OPENED.format("e")} AND +e.until = {LIVE} AND {_LINKS.format("e")} > 0"""
_DELETED = f"""SELECT 1 FROM s CROSS JOIN entry e
    WHERE {_CLOSED.format("e")} AND +e.since < ?3 AND {_LINKS.format("e")} = 0"""
_SAVED = f"""SELECT 1 FROM (SELECT DISTINCT v.node FROM s CROSS JOIN version v
    WHERE v.seq >= s.a AND v.seq < s.b) AS saved WHERE {_LINKS.format("saved")} > 0"""


class Footprint(NamedTuple):
    """Each row comes with the first seq of its stretch."""

    nodes_before: dict[tuple[int, NodeId], Node]
    nodes_after: dict[tuple[int, NodeId], Node]  # Not those that it deleted.
    closed: list[tuple[int, Entry]]
    opened: list[tuple[int, Entry]]
    kept: list[tuple[int, Entry]]  # The other names of `nodes_after`.
    # Pruning joins a file's rows, so these saves show only in its versions, given by their numbers.
    pruned: list[tuple[int, range, Entry]]


def of(rows: Rows, activity: int, first: int, last: int) -> Footprint:
    def nodes(condition: str) -> dict[tuple[int, NodeId], Node]:
        found = rows.query(f"{_NODES} {condition}", activity, last, first)
        return {row[:2]: node_of(row[1:]) for row in found}

    def entries(sql: str) -> list[tuple[int, Entry]]:
        return [(row[0], Entry(*row[1:])) for row in rows.query(sql, activity, last, first)]

    return Footprint(
        nodes(_CLOSED.format("n")),
        nodes(f"{_OPENED.format('n')} AND n.links > 0"),
        entries(f"{_ENTRIES} {_CLOSED.format('e')}"),
        entries(f"{_ENTRIES} {_OPENED.format('e')}"),
        entries(_KEPT_ENTRIES),
        [
            (row[0], range(row[1], row[2] + 1), Entry(*row[3:]))
            for row in rows.query(_PRUNED, activity, last, first)
        ],
    )


def has_more_files(rows: Rows, activity: int, first: int, last: int, most: int) -> bool:
    """Whether it surely named, deleted or saved more than `most` files, which have stayed so.

    Each kind is counted alone, since one rename or save may be of all three. No row leaves SQL.
    """
    return any(
        rows.query(f"{_SPANS} {files} LIMIT 1 OFFSET ?4", activity, last, first, most)
        for files in (_NAMED, _DELETED, _SAVED)
    )


def labelled(rows: Rows, activity: int, first: int, last: int) -> list[NodeId]:
    """The nodes whose labels it changed, which leaves their own rows as they are."""
    return [node for (node,) in rows.query(_LABELLED, activity, last, first)]


def latest_entry(rows: Rows, node: NodeId, seq: int) -> Entry | None:
    """A node's name at `seq`, or else the last that it had before."""
    sql = f"""SELECT {ENTRY_COLUMNS} FROM entry WHERE node = ? AND +since <= ?
        ORDER BY until DESC LIMIT 1"""
    return next((Entry(*row) for row in rows.query(sql, node, seq)), None)


def seqs_below(rows: Rows, parent: NodeId, name: bytes, most: int) -> list[int]:
    """A seq of each stretch that touched a node which ever had this name, or ever lay below one."""
    found = rows.query(_ROWS_BELOW, parent, name, most)
    if len(found) < most:
        found += rows.query(_PRUNED_BELOW, parent, name, most)
        found += rows.query(_LABELS_BELOW, parent, name, most)
    return [seq for row in found for seq in row if seq < LIVE]
