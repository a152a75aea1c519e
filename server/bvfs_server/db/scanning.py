"""Reading the present at a seq, and the past up to it. See `bvfs.protocol.scans`.

Each page may come from another commit. The rows up to a horizon change only when they are closed
or pruned, and the replica's pulls tell it of both.
"""

from collections.abc import Iterable, Iterator

from bvfs.catalog import replication
from bvfs.catalog.replication import TABLES, Batch, TableKind
from bvfs.catalog.rows import Row, Rows
from bvfs.content import manifest
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.packing import to_bytes
from bvfs.namespace import paths
from bvfs.protocol import scans, wire
from bvfs.protocol.scans import Position, Scan
from bvfs_server.db.connections import DbSession

Parts = Iterator[tuple[list[Batch], Position]]
NAMES_AT_ONCE = 500
_LEAF = to_bytes((manifest.FORMAT, 0, ()))[:-1]  # How a page begins that names no other.
# What is left of each table once the present is there; ?1 is the horizon, and ?2 the cursor.
# Each comes before the tables that refer to it.
_PAST = {
    **{name: "seq <= ?1" for name, table in TABLES.items() if table.kind is TableKind.ADDED},
    "node": "since <= ?1 AND (until <= ?2 OR links = 0)",
    "xattr": "since <= ?1",
    "label": "since <= ?1",
    "entry": "until <= ?1",
}
_LASTING = "version", "page"
_NUMBERS = "seq", "number", "until", "tag", "activity", "tear"
_LEAST = {**dict.fromkeys(_NUMBERS, -1), "kind": ""}  # The other keys are bytes.

_ENTRIES = f"SELECT {TABLES['entry'].columns} FROM entry WHERE since <= ?1"
# Each half has an index that leaves out the past.
_NAMES = f"""({_ENTRIES} AND until = {LIVE} AND {{where}} ORDER BY parent, name LIMIT ?2)
    UNION ALL ({_ENTRIES} AND until > ?1 AND until < {LIVE} AND {{where}})
    ORDER BY parent, name LIMIT ?2"""
_ALL_NAMES = _NAMES.format(where="(parent, name) > (?3, ?4)")
_IN_FOLDER = "parent = f.id AND name > CASE WHEN f.id = ?3 THEN ?4 ELSE ''::bytea END"
_NAMES_IN = f"""SELECT e.* FROM unnest(?5::bytea[]) WITH ORDINALITY f (id, place),
    LATERAL ({_NAMES.format(where=_IN_FOLDER)}) e ORDER BY f.place, e.name LIMIT ?2"""
_NODES = f"""SELECT n.* FROM unnest(?1::bytea[]) wanted (id),
    LATERAL (SELECT {TABLES["node"].columns} FROM node WHERE id = wanted.id AND until > ?2
             ORDER BY until LIMIT 1) n WHERE n.since <= ?2"""
_VERSIONS = f"""SELECT v.* FROM unnest(?::bytea[], ?::bigint[]) wanted (node, number),
    LATERAL (SELECT {TABLES["version"].columns} FROM version
             WHERE node = wanted.node AND number = wanted.number LIMIT 1) v"""


def parts(session: DbSession, asked: Scan) -> Parts:
    """A few batches at a time, each with the position after them."""
    if asked.position == scans.OPENING:
        return iter([(_opening(session, asked.horizon, asked.top), ())])
    name = asked.position[0] if asked.position else None
    if isinstance(name, str) and (name in _PAST or name == scans.PRESENT[0]):
        like = _start_of(name) if name in _PAST else scans.PRESENT
        if list(map(type, asked.position)) == list(map(type, like)):
            return (_past if name in _PAST else _present)(session, asked)
    raise wire.Malformed("it names no position of a scan")


def _opening(session: DbSession, horizon: int, top: NodeId) -> list[Batch]:
    rows = Rows(session)
    above = [*paths.ancestry(rows, top, horizon), ROOT]
    return [
        # If the horizon has been forgotten since, the first pull replaces this row.
        _batch("change", [rows.change(1), rows.change(horizon)._replace(seq=horizon)]),
        _selected(
            session,
            "activity",
            "seq IN (1, (SELECT max(seq) FROM activity WHERE seq <= ?))",
            horizon,
        ),
        _open_rows(session, "entry", above, horizon),
        *_nodes(session, above, horizon),
        *replication.small_tables(rows),
    ]


def _present(session: DbSession, asked: Scan) -> Parts:
    position, seq = asked.position, asked.horizon
    while position:
        bindings = seq, NAMES_AT_ONCE, *position[1:]
        if asked.folders:
            left = sorted(folder for folder in set(asked.folders) if folder >= position[1])
            names = session.query(_NAMES_IN, *bindings, left)
        else:
            names = session.query(_ALL_NAMES, *bindings)
        position = (position[0], *names[-1][:2]) if len(names) == NAMES_AT_ONCE else ()
        nodes = _nodes(session, (row[2] for row in names), seq)
        yield [*nodes, replication.as_of(_batch("entry", names), seq)], position


def _nodes(session: DbSession, ids: Iterable[NodeId], seq: int) -> list[Batch]:
    """These nodes as they were at a seq, with all that a mount reads of them."""
    wanted = sorted(set(ids))
    nodes = replication.as_of(_batch("node", session.query(_NODES, _array(wanted), seq)), seq)
    number, xattrs = map(nodes.columns.index, ("version", "xattrs"))
    saved = [row for row in nodes.rows if row[number]]
    found = session.query(
        _VERSIONS, _array(row[0] for row in saved), [row[number] for row in saved]
    )
    versions = _batch("version", found)
    return [
        nodes,
        versions,
        _pages_below(session, [versions], LIVE),
        _open_rows(session, "xattr", [row[0] for row in nodes.rows if row[xattrs]], seq),
        _open_rows(session, "label", wanted, seq),
    ]


def _open_rows(session: DbSession, table: str, nodes: list[NodeId], seq: int) -> Batch:
    where = "node = ANY(?1::bytea[]) AND since <= ?2 AND until > ?2"
    found = _selected(session, table, where, _array(nodes), seq) if nodes else _batch(table, [])
    return replication.as_of(found, seq)


def _pages_below(session: DbSession, versions: list[Batch], upto: int) -> Batch:
    """Those that were added up to a seq. The collector may have taken a pruned version's."""
    manifests = [row[each.columns.index("manifest")] for each in versions for row in each.rows]
    found: dict[bytes, Row] = {}
    while names := {name for each in manifests for name in _pages_in(each)} - found.keys():
        level = _selected(session, "page", "id = ANY(?::bytea[])", _array(names)).rows
        found.update((row[0], row) for row in level)
        manifests = [row[2] for row in level]
    return _batch("page", [row for row in found.values() if row[1] <= upto])


def _pages_in(data: bytes | None) -> list[bytes]:
    if not data or data.startswith(_LEAF):
        return []
    page = manifest.parse(data)
    return [name for name, _, _ in page.runs if name and page.level]


def _past(session: DbSession, asked: Scan) -> Parts:
    position, names = asked.position, list(_PAST)
    while position:
        name, *after = position
        key = _key_of(name)
        marks = ", ".join(f"?{number}" for number, _ in enumerate(key, 3))
        # Postgres refuses a parameter that the statement does not use.
        where = f"""{_PAST[name]} AND ?2 >= ?1 AND ({", ".join(key)}) > ({marks})
            ORDER BY {", ".join(key)} LIMIT {replication.BATCH_ROWS}"""
        batch = _selected(session, name, where, asked.horizon, asked.cursor, *after)
        if len(batch.rows) == replication.BATCH_ROWS:
            position = (name, *(batch.rows[-1][batch.columns.index(each)] for each in key))
        else:
            position = next(map(_start_of, names[names.index(name) + 1 :]), ())
        yield [replication.as_of(batch, asked.cursor)], position


def _key_of(name: str) -> list[str]:
    table = TABLES[name]
    return [*table.key.split(", "), *["until"] * (table.kind is TableKind.PAST)]


def _start_of(name: str) -> Position:
    return (name, *(_LEAST.get(column, b"") for column in _key_of(name)))


def completed(session: DbSession, page: wire.Pulled, horizon: int) -> wire.Pulled:
    """A pulled page, with the old rows that it refers to, for a replica that lacks its past.

    A change may bring back a node that was deleted before the horizon, or an old version's pages.
    """
    if not horizon:
        return page
    deleted: set[NodeId] = set()
    for table, columns, rows in page.batches:
        if table == "node":
            since, links = map(columns.index, ("since", "links"))
            deleted.update(row[0] for row in rows if row[since] <= horizon and not row[links])
    versions = [batch for batch in page.batches if batch.table == "version"]
    more = [_pages_below(session, versions, horizon)]
    if deleted:
        # The version that it came back with may have been replaced within the page.
        more += (each for each in _nodes(session, deleted, horizon) if each.table in _LASTING)
        more += (_open_rows(session, name, [*deleted], page.seq) for name in ("xattr", "label"))
    return page._replace(batches=(*page.batches, *(batch for batch in more if batch.rows)))


def _array(values: Iterable[bytes]) -> str:
    """psycopg would escape each item with a pattern, which takes half of a scan's time."""
    return "{" + ",".join([rf"\\x{value.hex()}" for value in values]) + "}"


def _selected(session: DbSession, table: str, where: str, *bindings: object) -> Batch:
    sql = f"SELECT {TABLES[table].columns} FROM {table} WHERE {where}"
    return _batch(table, session.query(sql, *bindings))


def _batch(table: str, rows: list[Row]) -> Batch:
    return Batch(table, TABLES[table].columns.split(", "), rows)
