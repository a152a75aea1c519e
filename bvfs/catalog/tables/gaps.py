"""The spans of seqs in which a part of the tree is no longer known, and refusing to show them.

A gap is in the whole tree, in a folder's listing, or in one name of a folder. It holds no name: a
name's gap has 16 bits of its hash. Nothing else in that folder is affected by such a gap.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from zlib import crc32

from bvfs.catalog import scans
from bvfs.catalog.rows import Row, Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.errors import Gone
from bvfs.model.ids import NOW, ROOT, NodeId
from bvfs.model.text import shown

LISTING, _TREE = -1, -2  # The tags that are no name's.
Span = tuple[int, int]  # From one seq until another.

# A time within a forgotten range of the journal may mean any of its seqs.
_BEGUN = "since <= (SELECT min(seq) FROM change WHERE seq >= ?1)"
_NEAREST = """SELECT 1 FROM (SELECT since FROM gap WHERE folder = ?{} AND tag = {} AND until > ?1
    ORDER BY until LIMIT 1) AS nearest WHERE """
_COVERS = _NEAREST.format(2, "?3") + _BEGUN
_IN_THE_WAY = " UNION ALL ".join(
    _NEAREST.format(*key) + _BEGUN for key in ((2, "?3"), (2, LISTING), (4, _TREE))
)
_ADD = "INSERT INTO gap (folder, tag, until, since, seq) VALUES (?, ?, ?, ?, ?)"
_DROP = "DELETE FROM gap WHERE folder = ? AND tag = ? AND until >= ? AND until <= ?"


def tag_of(name: bytes) -> int:
    return crc32(name) & 0xFFFF


def _covers(rows: Rows, folder: NodeId, tag: int, seq: int) -> bool:
    return bool(rows.query(_COVERS, seq, folder, tag))


def _is_in_the_way(rows: Rows, folder: NodeId, tag: int, seq: int) -> bool:
    """One statement of three seeks, since every listing of the past asks."""
    return seq != NOW and bool(rows.query(_IN_THE_WAY, seq, folder, tag, ROOT))


def any_at(rows: Rows, seq: int) -> bool:
    """Whether anything at all of that moment is forgotten."""
    sql = f"SELECT 1 FROM gap WHERE until > ?1 AND {_BEGUN} LIMIT 1"
    return seq != NOW and bool(rows.query(sql, seq))


def made_since(rows: Rows, seq: int, known: int) -> bool:
    """Whether something of that moment was forgotten after the seq `known`."""
    sql = "SELECT 1 FROM gap WHERE seq > ?2 AND until > ?1 AND since <= ?1 LIMIT 1"
    return bool(rows.query(sql, seq, known))


def folders_at(rows: Rows, seq: int) -> list[NodeId]:
    """Those that cannot be listed."""
    sql = f"SELECT DISTINCT folder FROM gap WHERE until > ?1 AND tag = {LISTING} AND {_BEGUN}"
    return [folder for (folder,) in rows.query(sql, seq)]


def hiding_names(rows: Rows, seq: int) -> list[NodeId]:
    """The folders that are listed without some name."""
    sql = "SELECT DISTINCT folder FROM gap WHERE until > ?1 AND tag >= 0 AND since <= ?1"
    return [folder for (folder,) in rows.query(sql, seq)]


def cuts_listing(rows: Rows, folder: NodeId, seq: int) -> bool:
    return _covers(rows, folder, LISTING, seq)


def hides(rows: Rows, folder: NodeId, name: bytes, seq: int) -> bool:
    """Whether this very name may have been taken out of the folder's past."""
    return _covers(rows, folder, tag_of(name), seq)


def touch(rows: Rows, folder: NodeId, name: bytes, since: int, until: int) -> bool:
    """Whether a name may have had a holder, now forgotten, for some of this time."""
    sql = f"""SELECT 1 FROM gap WHERE until > ? AND since < ?
        AND (folder = ? AND tag IN ({LISTING}, ?) OR folder = ? AND tag = {_TREE}) LIMIT 1"""
    return bool(rows.query(sql, since, until, folder, tag_of(name), ROOT))


def any_between(rows: Rows, since: int, until: int) -> bool:
    return bool(rows.query("SELECT 1 FROM gap WHERE until > ? AND since < ? LIMIT 1", since, until))


def forgotten(detail: str, hint: str) -> Gone:
    cause, next_step = "That part of the past is no longer kept", "Pick a later moment"
    return Gone(cause, next_step, detail=detail, hint=hint)


def require_moment(rows: Rows, seq: int, when: str = "") -> None:
    if _covers(rows, ROOT, _TREE, seq):
        cause = f"The moment {when or f'@{seq}'} is gone: it was pruned"
        raise forgotten(cause, f"Give a snapshot, or a moment from @{horizon(rows)} on")


def require_listing(rows: Rows, folder: NodeId, seq: int) -> None:
    if _is_in_the_way(rows, folder, LISTING, seq):
        require_moment(rows, seq)
        path = shown(scans.last_path(rows, folder) or b"?")
        cause = f"Some of what {path} held at @{seq} is gone: it was pruned"
        error = forgotten(cause, "Name a file in it, or give a snapshot or a later moment")
        if rows.gaps_met is None:
            raise error
        rows.gaps_met.setdefault(folder, error)


def require_absence(rows: Rows, folder: NodeId, name: bytes, seq: int) -> None:
    """Call it for a name that has no entry at `seq`. Raises unless it surely had none."""
    if _is_in_the_way(rows, folder, tag_of(name), seq):
        require_moment(rows, seq)
        cause = f"Whatever {shown(name)} was at @{seq} is gone: it was pruned"
        raise forgotten(cause, "Give a snapshot or a later moment")


@contextmanager
def passing_over(rows: Rows) -> Iterator[dict[NodeId, Gone]]:
    """Inside, a folder with a gap lists what is left. Gives the refusals that were held back."""
    outer, met = rows.gaps_met, dict[NodeId, Gone]()
    rows.gaps_met = met
    try:
        yield met
    finally:
        rows.gaps_met = outer


@contextmanager
def refusing_afterwards(rows: Rows) -> Iterator[None]:
    """For a command that only reads: it gives what is left, and then says what is not."""
    with passing_over(rows) as met:
        yield
    for error in met.values():
        raise error


def of_tree(rows: Rows) -> list[Span]:
    sql = f"SELECT since, until FROM gap WHERE folder = ? AND tag = {_TREE} ORDER BY until"
    return rows.query(sql, ROOT)


def horizon(rows: Rows) -> int:
    """Before this seq, only snapshots and the bases of forks are retained."""
    sql = f"SELECT coalesce(max(until), 0) FROM gap WHERE folder = ? AND tag = {_TREE}"
    return int(rows.query(sql, ROOT)[0][0])


def row_before(horizon: int) -> Row:
    """The one gap of a catalog that retains no moment before this seq, by its table's columns."""
    return ROOT, _TREE, horizon, 1, horizon


def add(tx: Transaction, folder: NodeId, tag: int, since: int, until: int) -> None:
    """It is joined with the gaps that it touches."""
    sql = """SELECT since, until FROM gap WHERE folder = ? AND tag = ? AND until >= ?
        ORDER BY until LIMIT 1"""
    while (found := tx.query(sql, folder, tag, since)) and found[0][0] <= until:
        first, last = found[0]
        tx.write(_DROP, folder, tag, last, last)
        since, until = min(since, first), max(until, last)
    tx.write(_ADD, folder, tag, until, since, tx.seq)


def date_back(tx: Transaction, cursor: int) -> None:
    """For those that a replica has added by itself, which its next rebase would drop."""
    tx.write("UPDATE gap SET seq = ?1 WHERE seq > ?1", cursor)


def move_horizon(tx: Transaction, seq: int, retained: Iterable[int]) -> None:
    """What was in a gap of the tree needs no other."""
    for before, until in pairwise([0, *sorted({each for each in retained if each < seq}), seq]):
        if before + 1 < until:
            add(tx, ROOT, _TREE, before + 1, until)
    sql = f"DELETE FROM gap WHERE until > ?1 AND until <= ?2 AND since >= ?1 AND tag != {_TREE}"
    tx.write_many(sql, list(of_tree(tx)))


def joinable(rows: Rows, folder: NodeId) -> list[tuple[int, int, int]]:
    """The tag and the span of each stretch between two gaps in which no known change lies."""
    sql = f"""SELECT tag, since, until, (SELECT min(seq) FROM change WHERE seq >= g.until)
        FROM gap g WHERE folder = ? AND tag != {_TREE} ORDER BY tag, until"""
    found: list[tuple[int, int, int]] = []
    for (tag, first, until, reach), (other, since, last, _) in pairwise(rows.query(sql, folder)):
        if tag == other and since <= reach:
            if found and found[-1][::2] == (tag, until):
                first = found.pop()[1]
            found.append((tag, first, last))
    return found


def join(tx: Transaction, folder: NodeId) -> None:
    for tag, since, until in joinable(tx, folder):
        tx.write(_DROP, folder, tag, since + 1, until)
        tx.write(_ADD, folder, tag, until, since, tx.seq)
