"""The pages of a guest's pull. A view's rows change at one seq, so a page may end within it."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from bvfs.catalog.database import Row
from bvfs.catalog.replication import BATCH_ROWS, TABLES, Batch, TableKind
from bvfs.model.ids import LIVE
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.protocol import wire
from bvfs_server.db.session import DbSession
from bvfs_server.services.guests.guest_rows import LASTING, SEQ_COLUMNS, columns_of

_ROWS = f"""DECLARE pulled CURSOR FOR SELECT kind, key, since, until, fields FROM guest_row
    WHERE device = ?1 AND since <= ?3 AND (since > ?2 OR (until > ?2 AND until <= ?3
        AND until < {LIVE})) AND (kind, key, since) > (?4, ?5, ?6) ORDER BY kind, key, since"""


class Position(NamedTuple):
    """All pages tell the view as it was at `upto`, whatever it has become since."""

    upto: int
    table: str = ""
    key: bytes = b""
    since: int = 0


def page(session: DbSession, device: bytes, after: int, start: Position) -> wire.Pulled:
    tables, size = defaultdict[str, list[Row]](list), 0
    for table, key, since, until, fields in _rows(session, device, after, start):
        size += len(fields) + 3 * 9  # With its seqs.
        if tables and size > wire.PULL_BYTES:
            return wire.Pulled(after, start.upto, _batches(tables), resume=to_bytes(start))
        start = Position(start.upto, table, key, since)
        if until > start.upto or table not in LASTING:
            closed = LIVE if until > start.upto else until
            tables[table].append((*from_bytes(fields), since, since, closed))
    return wire.Pulled(start.upto, start.upto, _batches(tables))


def _rows(session: DbSession, device: bytes, after: int, start: Position) -> Iterator[Row]:
    session.query(_ROWS, device, after, *start)
    while rows := session.query(f"FETCH {BATCH_ROWS} FROM pulled"):
        yield from rows


def _batches(tables: dict[str, list[Row]]) -> tuple[Batch, ...]:
    batches = []
    for name, table in TABLES.items():
        # A rebase has no other way to take back what the device did to the small tables.
        if name in tables or table.kind is TableKind.SMALL:
            columns, names = table.columns.split(", "), [*columns_of(name), *SEQ_COLUMNS]
            order = [names.index(column) for column in columns]
            rows = [tuple(row[at] for at in order) for row in tables.get(name, ())]
            batches.append(Batch(name, columns, rows))
    return tuple(batches)
