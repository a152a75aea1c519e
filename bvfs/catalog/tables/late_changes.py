"""Changes that reached the server after younger ones. The journal has the time of their arrival."""

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.units import SECOND


def note(tx: Transaction, seq: int, made: int) -> None:
    """Call it once the change is in the journal."""
    if made < tx.time - SECOND:
        tx.write("INSERT INTO latecomer (seq, made) VALUES (?, ?)", seq, made)


def exist(rows: Rows) -> bool:
    return bool(rows.query("SELECT 1 FROM latecomer LIMIT 1"))


def time_of(rows: Rows, seq: int) -> int | None:
    found = rows.query("SELECT made FROM latecomer WHERE seq = ?", seq)
    return int(found[0][0]) if found else None


def made_by(rows: Rows, time: int, after: int) -> list[int]:
    """Their seqs beyond this one, in order."""
    sql = "SELECT seq FROM latecomer WHERE seq > ? AND made <= ? ORDER BY seq"
    return [seq for (seq,) in rows.query(sql, after, time)]
