"""The rows that erased files and versions leave behind: finding them, and deleting them."""

from collections.abc import Iterator
from itertools import groupby
from stat import S_ISDIR

from bvfs.catalog.rows import PAGE_ROWS, Rows
from bvfs.catalog.tables import gaps
from bvfs.catalog.tables.gaps import Span
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.labels import LabelKind

_OF_A_NODE = ("entry", "xattr", "label", "version", "purged", "numbering", "heir", "fork")
_DEAD = f"""SELECT id, mode FROM node n WHERE id > ? AND until = {LIVE} AND links = 0 AND since <= ?
    AND (SELECT 1 FROM version WHERE node = n.id AND manifest IS NOT NULL LIMIT 1) IS NULL
    ORDER BY id LIMIT {PAGE_ROWS}"""
_PAST_ROWS = f"""SELECT since, until, links > 0,
        (SELECT number FROM version
         WHERE node = n.id AND number = n.version AND manifest IS NOT NULL),
        version > 0, (SELECT min(seq) FROM change WHERE seq >= n.since)
    FROM node n WHERE id = ? AND until > ? AND until < {LIVE} ORDER BY until LIMIT {PAGE_ROWS}"""


def emptied(rows: Rows, upto: int) -> Iterator[tuple[NodeId, bool]]:
    """The nodes that were deleted by a seq and have no content, and whether each is a folder."""
    after = b""
    while page := rows.query(_DEAD, after, upto):
        yield from ((node, S_ISDIR(mode)) for node, mode in page)
        after = page[-1][0]


def has_content(rows: Rows, node: NodeId) -> bool:
    sql = "SELECT 1 FROM version WHERE node = ? AND manifest IS NOT NULL LIMIT 1"
    return bool(rows.query(sql, node))


def has_held_names(rows: Rows, folder: NodeId) -> bool:
    return bool(rows.query("SELECT 1 FROM entry WHERE parent = ? LIMIT 1", folder))


def is_linked_to(rows: Rows, node: NodeId) -> bool:
    """Whether a label of a file that exists leads to it."""
    sql = f"""SELECT 1 FROM label l WHERE kind = ? AND name = ? AND until = {LIVE}
        AND (SELECT links FROM node WHERE id = l.node AND until = {LIVE}) > 0 LIMIT 1"""
    return bool(rows.query(sql, LabelKind.LINK.value, node))


def drop_node(tx: Transaction, node: NodeId) -> None:
    if node in tx.branches:
        tx.write("DELETE FROM twin WHERE fork = ?", node)
    for table in _OF_A_NODE:
        tx.write(f"DELETE FROM {table} WHERE node = ?", node)
    tx.write("DELETE FROM label WHERE kind = ? AND name = ?", LabelKind.LINK.value, node)
    tx.write("DELETE FROM gap WHERE folder = ?", node)
    tx.write("DELETE FROM node WHERE id = ?", node)
    tx.let_go(node)


def with_many_stubs(rows: Rows) -> Iterator[NodeId]:
    sql = f"""SELECT node FROM version WHERE node > ? AND manifest IS NULL
        GROUP BY node HAVING count(*) > 2 ORDER BY node LIMIT {PAGE_ROWS}"""
    return _paged(rows, sql)


def with_rows_before(rows: Rows, seq: int) -> Iterator[NodeId]:
    sql = f"""SELECT id FROM node WHERE id > ? AND +until <= ?
        GROUP BY id HAVING count(*) > 1 ORDER BY id LIMIT {PAGE_ROWS}"""
    return _paged(rows, sql, seq)


def _paged(rows: Rows, sql: str, *bindings: object) -> Iterator[NodeId]:
    after = b""
    while page := rows.query(sql, after, *bindings):
        yield from (node for (node,) in page)
        after = page[-1][0]


def inner_stubs(rows: Rows, node: NodeId, first: int = 0, last: int = LIVE) -> dict[int, Span]:
    """By number, the stubs between two others that no row refers to.

    Each comes with its own seq and that of the next. The ends of a run say when it began and ended.
    So does the stub after an empty first version, to which an undo can return without any bytes.
    """
    sql = """SELECT number, seq, manifest IS NULL, size FROM version WHERE node = ?1
        AND number >= (SELECT coalesce(max(number), 0) FROM version WHERE node = ?1 AND number < ?2)
        AND number <= coalesce(
            (SELECT min(number) FROM version WHERE node = ?1 AND number > ?3), ?3)
        ORDER BY number"""
    versions = rows.query(sql, node, first, last)
    used = {number for (number,) in rows.query("SELECT version FROM node WHERE id = ?", node)}
    used.update(2 for number, _, _, size in versions[:1] if (number, size) == (1, 0))
    return {
        this[0]: (this[1], after[1])
        for before, this, after in zip(versions, versions[1:], versions[2:], strict=False)
        if before[2] and this[2] and after[2] and this[0] not in used
    }


def drop_stubs(tx: Transaction, node: NodeId, numbers: list[int]) -> None:
    sql = "DELETE FROM version WHERE node = ? AND number = ?"
    tx.write_many(sql, [(node, number) for number in numbers])


def foldable(rows: Rows, node: NodeId, after: int, tree: list[Span]) -> tuple[list[Span], int]:
    """In a page of a node's rows, the runs that one row can stand for; and where the page ends.

    They lie in one gap of the `tree`, or in one forgotten range, and agree in their content.
    """
    page = rows.query(_PAST_ROWS, node, after)

    def place(row: tuple[int, ...]) -> object:
        since, until, *state, reach = row
        gap = next((each for each in tree if each[0] <= since and until <= each[1]), None)
        return (gap or reach, state) if gap or until <= reach else since

    runs = (list(run) for _, run in groupby(page, place))
    end = page[-1][1] if len(page) == PAGE_ROWS else LIVE
    return [(run[0][0], run[-1][1]) for run in runs if run[1:]], end


def fold(tx: Transaction, node: NodeId, after: int) -> None:
    for since, until in foldable(tx, node, after, gaps.of_tree(tx))[0]:
        tx.write("DELETE FROM node WHERE id = ? AND until > ? AND until < ?", node, since, until)
        tx.write("UPDATE node SET since = ? WHERE id = ? AND until = ?", since, node, until)


def closings_in(rows: Rows, gap: Span) -> list[int]:
    """Where the attributes and labels ended that existed only within a gap of the tree."""
    within = f"WHERE until > ?1 AND until <= ?2 AND until < {LIVE} AND +since >= ?1"
    sql = f"SELECT until FROM xattr {within} UNION SELECT until FROM label {within}"
    return [seq for (seq,) in rows.query(sql, *gap)]


def drop_closed(tx: Transaction, seq: int, since: int) -> None:
    """The attributes and labels that ended at `seq`, and began no earlier than `since`."""
    for table in "xattr", "label":
        sql = f"DELETE FROM {table} WHERE until = ? AND until < {LIVE} AND +since >= ?"
        tx.write(sql, seq, since)
