"""How large a SQLite catalog is, how much it may yet need, and giving its free pages back."""

from collections.abc import Callable, Iterator

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import spools
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE

PAGE_BYTES = 4096
# Deleting closes rows and adds to the journal, so the catalog grows. These include split pages.
_NAME_BYTES, _COPIES_OF_A_NAME = 700, 4
_VERSION_BYTES, _CHUNK_BYTES = 100, 70
_STRETCH_BYTES = 30  # A seq and two ids.
_PAGES_AT_ONCE = 256


def used_bytes(rows: Rows) -> int:
    """Without the rows that wait in a batch. Asking the database directly spares a flush."""
    [(pages,)] = rows.database.execute("PRAGMA page_count")
    [(free,)] = rows.database.execute("PRAGMA freelist_count")
    return int(pages - free) * PAGE_BYTES


def to_delete_all(rows: Rows) -> int:
    """At most what it adds to delete every name, erase every version and let every chunk wait."""
    [(names, letters, versions, chunks)] = rows.query(
        f"""SELECT count(*), coalesce(sum(length(name)), 0),
            (SELECT count(*) FROM version WHERE manifest IS NOT NULL),
            (SELECT count(*) FROM chunk)
        FROM entry WHERE until = {LIVE}"""
    )
    for_names = names * _NAME_BYTES + letters * _COPIES_OF_A_NAME
    return int(for_names + versions * _VERSION_BYTES + chunks * _CHUNK_BYTES)


def to_back_up(rows: Rows, after: int) -> int:
    """About the most that the changes above a seq take in the store.

    What does not compress, such as ids, hashes and attributes, is in the journal and in a row.
    """
    [(journal, pages, stretches)] = rows.query(
        """SELECT coalesce(sum(length(operation)), 0),
            (SELECT coalesce(sum(length(data)), 0) FROM page WHERE seq > ?1),
            (SELECT total(?2 + octet_length(program) + coalesce(octet_length(name), 0))
                FROM activity WHERE seq > ?1)
        FROM change WHERE seq > ?1""",
        after,
        _STRETCH_BYTES,
    )
    return int(2 * journal + pages + stretches)


def largest_pack(rows: Rows) -> int:
    return int(rows.query("SELECT coalesce(max(size), 0) FROM pack")[0][0])


def past_bytes(rows: Rows) -> tuple[int, int]:
    """The sizes of deleted files' versions, and of other files' old ones, before deduplication."""
    [(deleted, old)] = rows.query(
        f"""SELECT total(v.allocated) FILTER (WHERE n.links = 0),
            total(v.allocated) FILTER (WHERE n.links > 0 AND v.number != n.version)
        FROM version v JOIN node n ON n.id = v.node AND n.until = {LIVE}
        WHERE v.manifest IS NOT NULL"""
    )
    return int(deleted), int(old)


def compaction(rows: Rows) -> Iterator[Callable[[Transaction], None]]:
    """Steps that wipe and give back what was deleted. Commit each before asking for the next."""
    yield _rewrite_spool_rows
    [(free,)] = rows.query("PRAGMA freelist_count")
    for _ in range(0, free, _PAGES_AT_ONCE):
        yield _vacuum_step


def _rewrite_spool_rows(tx: Transaction) -> None:
    """SQLite wipes what is deleted, but not the copies that moving a row in its page leaves."""
    rows = list(spools.all_spools(tx))
    tx.write("DELETE FROM spool")
    for node, state in rows:
        spools.put_spool(tx, node, state)


def _vacuum_step(tx: Transaction) -> None:
    tx.writes += 1
    tx.query(f"PRAGMA incremental_vacuum({_PAGES_AT_ONCE})")
