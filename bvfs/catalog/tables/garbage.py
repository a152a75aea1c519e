"""What waits to be freed, and the changes by which chunks and packs move or go."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks, counters
from bvfs.catalog.transaction import Transaction
from bvfs.model.clock import SLACK
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Location, PackState

BATCH_ROWS = 250  # A mount answers nothing while it changes one batch.
Table = Literal["chunk", "page"]

_STORED = f"state = '{PackState.COMMITTED}'"
_IN_STORED_PACK = f"EXISTS (SELECT 1 FROM pack p WHERE p.id = chunk.pack AND {_STORED})"
_SWEPT = {"chunk": ("length, size", _IN_STORED_PACK), "page": ("0, 0", "TRUE")}
_USES = f"""SELECT p.id, p.size, p.filled, p.scrubbed,
    (SELECT count(*) FROM chunk WHERE pack = p.id),
    (SELECT coalesce(sum(length), 0) FROM chunk WHERE pack = p.id),
    EXISTS (SELECT 1 FROM quarantine WHERE pack = p.id)
    FROM pack p WHERE {_STORED}"""


class Candidate(NamedTuple):
    name: bytes
    length: int  # In the store.
    size: int
    unneeded_since: int | None


class PackUse(NamedTuple):
    id: PackId
    size: int
    filled: int
    scrubbed: int
    chunks: int
    live_bytes: int
    has_damage: bool


def candidates(rows: Rows, table: Table) -> Iterator[list[Candidate]]:
    """Every manifest page, or every chunk in the store, in batches."""
    lengths, condition = _SWEPT[table]
    sql = f"""SELECT id, {lengths}, (SELECT since FROM unneeded u WHERE u.id = {table}.id)
        FROM {table} WHERE id > ? AND {condition} ORDER BY id LIMIT {BATCH_ROWS}"""
    after = b""
    while batch := [Candidate(*row) for row in rows.query(sql, after)]:
        yield batch
        after = batch[-1].name


def candidates_in(rows: Rows, pack: PackId) -> Iterator[list[Candidate]]:
    """The chunks of one pack, wherever it is, in batches."""
    sql = """SELECT id, length, size, (SELECT since FROM unneeded u WHERE u.id = chunk.id)
        FROM chunk WHERE pack = ? ORDER BY id"""
    found = [Candidate(*row) for row in rows.query(sql, pack)]
    for start in range(0, len(found), BATCH_ROWS):
        yield found[start : start + BATCH_ROWS]


def begin_wait(tx: Transaction, names: list[bytes], time: int) -> None:
    sql = "INSERT INTO unneeded (id, since) VALUES (?, ?) ON CONFLICT DO NOTHING"
    tx.write_many(sql, [(name, time) for name in names])


def restart_waits(tx: Transaction, time: int) -> None:
    """A wait that a clock dated ahead would last until that date."""
    for table in "unneeded", "stray":
        tx.write(f"UPDATE {table} SET since = ? WHERE since > ?", time, time + SLACK)


def end_wait(tx: Transaction, names: list[bytes]) -> None:
    tx.write_many("DELETE FROM unneeded WHERE id = ?", [(name,) for name in names])


def is_waiting(rows: Rows, name: bytes) -> bool:
    # These rows are never batched, so asking the database directly spares a flush.
    return bool(list(rows.database.execute("SELECT 1 FROM unneeded WHERE id = ?", (name,))))


def anything_waits(rows: Rows) -> bool:
    return any(rows.query(f"SELECT 1 FROM {table} LIMIT 1") for table in ("unneeded", "stray"))


def drop(tx: Transaction, names: list[bytes], table: Table) -> None:
    """This is final: whoever wants one of them afterwards stores it again."""
    keys = [(name,) for name in names]
    tx.write_many(f"DELETE FROM {table} WHERE id = ? AND {_SWEPT[table][1]}", keys)
    if table == "chunk":
        tx.write_many("DELETE FROM quarantine WHERE chunk = ?", keys)
    end_wait(tx, names)
    counters.note_erasure(tx)


def drop_from(tx: Transaction, names: list[bytes], pack: PackId) -> None:
    """Like `drop`, for the chunks of a pack that may not be in the store yet."""
    tx.write_many("DELETE FROM chunk WHERE id = ? AND pack = ?", [(name, pack) for name in names])
    drop(tx, names, "chunk")


def duplicated(rows: Rows) -> list[ChunkId]:
    sql = f"SELECT id FROM chunk WHERE {_IN_STORED_PACK} GROUP BY id HAVING count(*) > 1"
    return [row[0] for row in rows.query(sql)]


def drop_copies(tx: Transaction, copies: Iterable[Location]) -> None:
    keys = [(copy.chunk, copy.pack) for copy in copies]
    tx.write_many("DELETE FROM chunk WHERE id = ? AND pack = ?", keys)
    tx.write_many("DELETE FROM quarantine WHERE chunk = ? AND pack = ?", keys)
    counters.note_erasure(tx)


def keep_only(tx: Transaction, kept: Location) -> None:
    copies = chunks.locate(tx, kept.chunk)
    if kept in copies:
        drop_copies(tx, [copy for copy in copies if copy != kept])


def pack_uses(rows: Rows, only: Iterable[PackId] | None = None) -> list[PackUse]:
    """The packs in the store, oldest first."""
    packs = sorted(chunks.packs_in_state(rows, PackState.COMMITTED) if only is None else only)
    return [PackUse(*row) for pack in packs for row in rows.query(f"{_USES} AND p.id = ?", pack)]


def stored_among(rows: Rows, packs: Iterable[PackId]) -> set[PackId]:
    sql = f"SELECT 1 FROM pack WHERE id = ? AND {_STORED}"
    return {pack for pack in packs if rows.query(sql, pack)}


def empty_packs(rows: Rows) -> list[PackId]:
    sql = f"""SELECT id FROM pack p WHERE {_STORED}
        AND NOT EXISTS (SELECT 1 FROM chunk WHERE pack = p.id)"""
    return [row[0] for row in rows.query(sql)]


def add_stored_pack(tx: Transaction, pack: PackId, size: int, filled: int, time: int) -> None:
    sql = "INSERT INTO pack (id, state, size, filled, scrubbed, serial) VALUES (?, ?, ?, ?, ?, ?)"
    serial = counters.advance(tx, counters.SERIAL)
    tx.write(sql, pack, PackState.COMMITTED.value, size, filled, time, serial)


def reinstate_pack(tx: Transaction, pack: PackId, size: int, filled: int) -> None:
    """Make a pack's row say what the store says, whether it was lost, wrong or let go of."""
    sql = f"SELECT 1 FROM pack WHERE id = ? AND size = ? AND {_STORED}"
    if not tx.query(sql, pack, size):
        tx.write("DELETE FROM pack WHERE id = ?", pack)
        add_stored_pack(tx, pack, size, filled, 0)
        forget_strays(tx, [pack])
        counters.note_erasure(tx)


def move_copies(tx: Transaction, moves: list[tuple[Location, Location]]) -> None:
    """A copy that was dropped meanwhile stays dropped."""
    sql = """UPDATE chunk SET pack = ?, position = ?, length = ?, size = ?, codec = ?, cipher = ?,
        kept = ? WHERE id = ? AND pack = ?"""
    tx.write_many(sql, [(*new[1:], old.chunk, old.pack) for old, new in moves])
    drop_copies(tx, [old for old, _ in moves])


def retire_packs(tx: Transaction, packs: list[PackId], time: int) -> None:
    """Let go of those that hold no chunk. Their grace period counts from `time`."""
    for pack in packs:
        if not tx.query("SELECT 1 FROM chunk WHERE pack = ? LIMIT 1", pack):
            tx.write("DELETE FROM pack WHERE id = ?", pack)
            add_strays(tx, [pack], time)
            counters.note_erasure(tx)


def strays(rows: Rows) -> dict[PackId, int]:
    return dict(rows.query("SELECT pack, since FROM stray"))


def add_strays(tx: Transaction, packs: list[PackId], time: int) -> None:
    sql = "INSERT INTO stray (pack, since) VALUES (?, ?) ON CONFLICT DO NOTHING"
    tx.write_many(sql, [(pack, time) for pack in packs])


def forget_strays(tx: Transaction, packs: list[PackId]) -> None:
    tx.write_many("DELETE FROM stray WHERE pack = ?", [(pack,) for pack in packs])
