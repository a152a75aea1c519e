"""Queries for rows that contradict each other.

Each is one statement, so it sees one commit even while a mount writes, and each costs a few seeks
a row. So a look-up is a scalar subquery: Postgres would turn a join or an EXISTS round, and, as
it takes any test of a mode's bits to pass few rows, read all folders for each one.
"""

from collections.abc import Iterator
from contextlib import suppress
from stat import S_IFDIR, S_IFREG

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.operations import Forgotten, decode

_HEAD = "(SELECT coalesce(max(seq), 0) FROM change)"
_KIND = f"mode & {0o170000}"


def _bad_spans(table: str, node: str, *key: str) -> str:
    """Rows that are empty, lie in the future, or overlap the next row of their key."""
    same = " AND ".join(f"later.{column} = r.{column}" for column in key)
    return f"""SELECT r.{node} FROM {table} r WHERE r.since >= r.until OR r.since > {_HEAD}
        OR (r.until < {LIVE} AND r.until > {_HEAD})
        OR r.until > (SELECT later.since FROM {table} later WHERE {same} AND later.until > r.until
                      ORDER BY later.until LIMIT 1)"""


_NAMES = f"(SELECT count(*) FROM entry WHERE node = n.id AND until = {LIVE})"
_NAMES_FOLDER = f"""e.until = {LIVE}
    AND (SELECT {_KIND} FROM node WHERE id = e.node AND until = {LIVE}) = {S_IFDIR}"""
_LIVE_NODES = f"SELECT n.id FROM node n WHERE n.until = {LIVE}"
_LIVE_FOLDERS = f"{_LIVE_NODES} AND n.{_KIND} = {S_IFDIR}"

_OF_CHANGES = {
    "Change @{} belongs to no activity": """SELECT c.seq FROM change c
        WHERE c.seq = 1 AND (SELECT 1 FROM activity WHERE seq = 1) IS NULL""",
    "Change @{} has an earlier time than the one before it": """SELECT c.seq FROM change c
        WHERE c.time < (SELECT time FROM change WHERE seq < c.seq ORDER BY seq DESC LIMIT 1)
        AND (SELECT 1 FROM setback WHERE seq = c.seq) IS NULL""",
    "Change @{} names no activity": """SELECT seq FROM change
        WHERE seq = (SELECT min(seq) FROM change)
        AND seq < coalesce((SELECT min(seq) FROM activity), seq + 1)""",
    "An activity begins at @{}, which is no change": f"""SELECT a.seq FROM activity a
        WHERE (SELECT 1 FROM change WHERE seq = a.seq) IS NULL
        AND ((SELECT 1 FROM change WHERE seq = a.seq - 1) IS NULL OR a.seq > {_HEAD})""",
    "The snapshot of @{} is forgotten": """SELECT s.seq FROM snapshot s
        WHERE (SELECT 1 FROM change WHERE seq = s.seq) IS NULL
        OR (SELECT 1 FROM gap WHERE until > s.seq AND since <= s.seq AND tag < 0 LIMIT 1) = 1""",
}
# The changes that must stand for a forgotten range, or may, with the seq of the one before.
_RANGES = """SELECT seq, operation, (SELECT coalesce(max(seq), 0) FROM change WHERE seq < c.seq)
    FROM change c WHERE c.seq > 1
    AND (c.node = ? OR (SELECT 1 FROM change WHERE seq = c.seq - 1) IS NULL)"""

_OF_NODES = {
    "Its rows overlap, or lie outside the journal": _bad_spans("node", "id", "id"),
    "Its names overlap, or lie outside the journal": _bad_spans("entry", "node", "parent", "name"),
    "Its extended attributes overlap, or lie outside the journal": _bad_spans(
        "xattr", "node", "node", "name"
    ),
    "Its labels overlap, or lie outside the journal": _bad_spans(
        "label", "node", "node", "kind", "name"
    ),
    "It has a label, but no node": """SELECT l.node FROM label l
        WHERE (SELECT 1 FROM node WHERE id = l.node LIMIT 1) IS NULL""",
    "A row of its past is missing": f"""SELECT n.id FROM node n WHERE n.until < {LIVE}
        AND n.until < coalesce((SELECT since FROM node WHERE id = n.id AND until > n.until
                                ORDER BY until LIMIT 1), {LIVE})""",
    "It has a name, but no node": """SELECT e.node FROM entry e WHERE e.since <
        coalesce((SELECT since FROM node WHERE id = e.node ORDER BY until LIMIT 1), e.until)""",
    "What holds it is not a folder, or is deleted": f"""SELECT e.node FROM entry e
        WHERE ({_LIVE_FOLDERS} AND n.id = e.parent
               AND (n.links > 0 OR e.until < {LIVE})) IS NULL""",
    "Its link count does not match its names": f"""{_LIVE_NODES}
        AND n.{_KIND} <> {S_IFDIR} AND n.links <> {_NAMES}""",
    "Its link count does not match its subfolders": f"""SELECT id FROM (
            SELECT id, links, 0 AS subfolders FROM node
            WHERE until = {LIVE} AND {_KIND} = {S_IFDIR}
            UNION ALL SELECT e.parent, 0, 1 FROM entry e WHERE {_NAMES_FOLDER}) counted
        GROUP BY id HAVING sum(links) > 0 AND sum(links) <> 2 + sum(subfolders)""",
    "The folder has more names than it can have": f"""{_LIVE_FOLDERS}
        AND {_NAMES} > CASE WHEN n.links > 0 THEN 1 ELSE 0 END""",
    "Its count of extended attributes is wrong": f"""{_LIVE_NODES}
        AND n.xattrs <> (SELECT count(*) FROM xattr WHERE node = n.id AND until = {LIVE})""",
    "A version of it is missing, or has another size": f"""SELECT n.id FROM node n
        WHERE n.{_KIND} = {S_IFREG} AND (n.version > 0 OR n.size > 0)
        AND (SELECT 1 FROM version
             WHERE node = n.id AND number = n.version AND size = n.size) IS NULL""",
    "It has a version that its node does not know": f"""SELECT v.node FROM version v
        WHERE v.seq > {_HEAD}
        OR ({_LIVE_NODES} AND n.id = v.node AND n.version >= v.number) IS NULL""",
}

_UNREACHABLE = f"""WITH RECURSIVE reached (id) AS (
        {_LIVE_FOLDERS} AND n.id = ?
        UNION SELECT e.node FROM reached r CROSS JOIN entry e
        WHERE e.parent = r.id AND {_NAMES_FOLDER})
    {_LIVE_FOLDERS} AND n.links > 0 EXCEPT SELECT id FROM reached"""

_UNKNOWN_PACKS = """SELECT DISTINCT c.pack FROM chunk c
    WHERE (SELECT 1 FROM pack WHERE id = c.pack) IS NULL"""


def contradictions(rows: Rows, *, with_chunks: bool = True) -> Iterator[tuple[str, NodeId | None]]:
    """What is wrong, each time with the node that it concerns, if it concerns one."""
    for seq, operation, before in rows.query(_RANGES, ROOT):
        first = seq
        with suppress(BvfsError):
            first = known.first if isinstance(known := decode(operation), Forgotten) else seq
        if first != before + 1:
            yield f"The change before @{first} is missing", None
    for cause, sql in _OF_CHANGES.items():
        yield from ((cause.format(seq), None) for (seq,) in rows.query(sql))
    if rows.find_node(ROOT) is None:
        yield "The top folder is missing from the catalog", None
    for cause, sql in _OF_NODES.items():
        yield from ((cause, node) for (node,) in dict.fromkeys(rows.query(sql)))
    for (node,) in rows.query(_UNREACHABLE, ROOT):
        yield "The folder cannot be reached from the top folder", node
    for (pack,) in rows.query(_UNKNOWN_PACKS) if with_chunks else ():
        yield f"Pack {pack.hex()} holds chunks, but is missing from the catalog", None
