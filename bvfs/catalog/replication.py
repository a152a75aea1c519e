"""Copying a catalog: the rows that changed between two seqs, in batches, and applying those.

Both seqs must end a commit, since a node's row changes in place until then. The rows of such a
seq never change afterwards, so the pages may be read while the catalog is written, from one commit
or many. Only an erasure upsets that: see `counters.note_erasure`.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from bvfs.catalog.rows import (
    ACTIVITY_COLUMNS,
    CHANGE_COLUMNS,
    ENTRY_COLUMNS,
    LOCATION_COLUMNS,
    NODE_COLUMNS,
    VERSION_COLUMNS,
    Database,
    Row,
    Rows,
)
from bvfs.model.ids import LIVE

BATCH_ROWS = 256  # Few enough to read between two requests of a mount.


class TableKind(Enum):
    PAST = auto()  # A row is opened at `since` and closed at `until`.
    ADDED = auto()  # A row is added at `seq`, and never changes.
    SMALL = auto()  # Rows change in any way, so the table travels whole.
    PLACES = auto()  # Where chunks lie. These travel pack by pack.


class Table(NamedTuple):
    kind: TableKind
    key: str  # Without `until`.
    columns: str


TABLES = {
    "change": Table(TableKind.ADDED, "seq", CHANGE_COLUMNS),
    "activity": Table(TableKind.ADDED, "seq", ACTIVITY_COLUMNS),
    "node": Table(TableKind.PAST, "id", f"{NODE_COLUMNS}, until"),
    "entry": Table(TableKind.PAST, "parent, name", ENTRY_COLUMNS),
    "xattr": Table(TableKind.PAST, "node, name", "node, name, since, until, value"),
    "label": Table(TableKind.PAST, "node, kind, name", "node, kind, name, since, until, value"),
    "version": Table(TableKind.ADDED, "node, number", VERSION_COLUMNS),
    "page": Table(TableKind.ADDED, "id", "id, seq, data"),
    "twin": Table(TableKind.ADDED, "fork, node, seq", "fork, node, seq, origin"),
    "fork": Table(
        TableKind.SMALL,
        "node",
        "node, origin, branch, point, merged, merged_all, updated, updated_all",
    ),
    "purged": Table(TableKind.ADDED, "node, seq", "node, seq"),
    "gap": Table(TableKind.ADDED, "folder, tag, until", "folder, tag, until, since, seq"),
    "torn": Table(TableKind.ADDED, "activity, tear", "activity, tear, seq"),
    "numbering": Table(TableKind.ADDED, "node, parent, name", "node, parent, name, seq, numbers"),
    "heir": Table(TableKind.ADDED, "node, until", "node, until, successor, born, seq"),
    "setback": Table(TableKind.ADDED, "seq", "seq"),
    "latecomer": Table(TableKind.ADDED, "seq", "seq, made"),
    "snapshot": Table(TableKind.SMALL, "name", "name, seq, time"),
    "pack": Table(TableKind.PLACES, "id", "id, state, size, serial, filled, scrubbed"),
    "chunk": Table(TableKind.PLACES, "id, pack", LOCATION_COLUMNS),
}
FORGETTING_TABLES = ("gap", "torn", "numbering", "heir")  # Nothing else adds rows to these.
LOCAL_TABLES = {"spool", "counter", "unneeded", "stray", "quarantine", "reading", "clock_lag"}


class Batch(NamedTuple):
    """Plain data, which names its columns so that it outlives a change of the schema."""

    table: str
    columns: list[str]
    rows: list[Row]


def changed_rows(rows: Rows, after: int, upto: int, *, forgets: bool = True) -> Iterator[Batch]:
    """What turns the tree and its past at `after` into those at `upto`. After 0 come all rows.

    Without `forgets`, the caller knows that nothing was forgotten after that seq.
    """
    for name, table in TABLES.items():
        if name in FORGETTING_TABLES and not forgets:
            continue
        if table.kind is TableKind.ADDED:
            yield from _between(rows, name, "seq", after, upto)
        elif table.kind is TableKind.PAST:
            since = _names(table.columns).index("since")
            for batch in _between(rows, name, "since", after, upto):
                yield as_of(batch, upto)
            if after:
                # The last term repeats the bound of the index, or SQLite would not use it.
                for batch in _between(rows, name, "until", after, upto, f"AND until < {LIVE}"):
                    yield batch._replace(rows=[row for row in batch.rows if row[since] <= after])


def as_of(batch: Batch, seq: int) -> Batch:
    """With the rows that were closed after this seq still open."""
    if "until" not in batch.columns:
        return batch
    until = batch.columns.index("until")
    then = [
        (*row[:until], LIVE, *row[until + 1 :]) if seq < row[until] < LIVE else row
        for row in batch.rows
    ]
    return batch._replace(rows=then)


def small_tables(rows: Rows) -> list[Batch]:
    """These keep no past, so read them while the seq that they go with is the latest."""
    return [
        Batch(name, _names(table.columns), rows.query(f"SELECT {table.columns} FROM {name}"))
        for name, table in TABLES.items()
        if table.kind is TableKind.SMALL
    ]


def is_small(batch: Batch) -> bool:
    return batch.table in TABLES and TABLES[batch.table].kind is TableKind.SMALL


def stubs(rows: Rows, versions: list[tuple[bytes, int]], upto: int) -> list[Batch]:
    """The rows that erasing these versions has rewritten, for a copy that had them before."""
    sql = f"""SELECT {VERSION_COLUMNS} FROM version
        WHERE node = ? AND number = ? AND seq <= ? AND manifest IS NULL"""
    found = [row for version in versions for row in rows.query(sql, *version, upto)]
    changes: list[Row] = [rows.change(row[2]) for row in found]
    return [
        Batch("version", _names(VERSION_COLUMNS), found),
        Batch("change", _names(CHANGE_COLUMNS), changes),
    ]


def added_packs(rows: Rows, after: int, upto: int) -> Iterator[Batch]:
    """The packs with these serials, and where their chunks lie. After -1 come all packs."""
    for batch in _between(rows, "pack", "serial", after, upto):
        yield batch
        for pack, *_ in batch.rows:
            yield from _between(rows, "chunk", "position", -1, LIVE, "AND pack = ?", pack)


def _between(
    rows: Rows, name: str, column: str, after: int, upto: int, also: str = "", *bindings: object
) -> Iterator[Batch]:
    """Each page is one seek in the index on `column`, and resumes from the last row's key."""
    table = TABLES[name]
    columns, order = _names(table.columns), list(dict.fromkeys([column, *_names(table.key)]))
    key = ", ".join(order)
    start, last = f"{column} > ?", [after]
    while page := rows.query(
        f"""SELECT {table.columns} FROM {name} WHERE {start} AND {column} <= ? {also}
            ORDER BY {key} LIMIT {BATCH_ROWS}""",
        *(*last, upto, *bindings),
    ):
        yield Batch(name, columns, page)
        if len(page) < BATCH_ROWS:
            return
        start, last = f"({key}) > ({_marks(order)})", [page[-1][columns.index(c)] for c in order]


def apply_batch(database: Database, batch: Batch) -> None:
    """The batches of one range may come in any order, and twice. Raises ValueError on nonsense."""
    name, columns, rows = batch
    if name not in TABLES or not all(column.isidentifier() for column in columns):
        raise ValueError("a batch names no table and columns of the catalog")
    table = TABLES[name]
    if table.kind is TableKind.SMALL:
        database.execute(f"DELETE FROM {name}")
    else:
        key = _names(table.key)
        replaced = " AND ".join(f"{column} = ?" for column in key)
        if table.kind is TableKind.PAST:
            replaced += f" AND until IN (?, {LIVE}) AND since <= ?"
            key += ["until", "since"]
        places = [columns.index(column) for column in key]
        keys = [[row[place] for place in places] for row in rows]
        database.executemany(f"DELETE FROM {name} WHERE {replaced}", keys)
    add = f"INSERT INTO {name} ({', '.join(columns)}) VALUES ({_marks(columns)})"
    database.executemany(add, rows)


def add_missing(database: Database, batch: Batch) -> None:
    """Add old rows to a copy that has gone on without them. What it has of a key stays.

    The batch must have its table's own columns.
    """
    name, columns, rows = batch
    table, place = TABLES[name], {column: f"?{at}" for at, column in enumerate(columns, 1)}
    if table.kind is TableKind.SMALL or name == "page":  # The copy's page has a provisional seq.
        return apply_batch(database, batch)
    add = f"INSERT OR IGNORE INTO {name} ({table.columns}) SELECT {', '.join(place.values())}"
    if table.kind is TableKind.PAST:
        same = " AND ".join(f"{column} = {place[column]}" for column in _names(table.key))
        add += f""" WHERE {place["until"]} <= coalesce((SELECT since FROM {name}
            WHERE {same} AND until > {place["since"]} ORDER BY until LIMIT 1), {LIVE})"""
    if name == "node":  # Pruning makes one row of several.
        since, until = map(columns.index, ("since", "until"))
        database.executemany(
            "DELETE FROM node WHERE id = ?1 AND since >= ?2 AND until > ?2 AND until <= ?3",
            [(row[0], row[since], row[until]) for row in rows if row[until] < LIVE],
        )
    database.executemany(add, rows)


def resume_counters(database: Database) -> None:
    """Let a catalog that was filled from batches go on counting above what they held."""
    for table, name in ("node", "inode"), ("pack", "serial"):
        highest = f"SELECT coalesce(max({name}), 0) FROM {table}"
        database.execute(f"UPDATE counter SET value = ({highest}) WHERE name = ?", (name,))


def _names(columns: str) -> list[str]:
    return columns.split(", ")


def _marks(columns: list[str]) -> str:
    return ", ".join("?" for _ in columns)
