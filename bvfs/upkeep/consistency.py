"""Whether a catalog's rows bear each other out, well enough to delete bytes or a backup by them.

A wrong bit in a manifest, or in a chunk's row, makes a sound chunk look unneeded. It also leaves a
version that names a chunk which nobody knows, and that can be seen.
"""

from collections.abc import Iterator
from contextlib import closing
from functools import partial

from bvfs.catalog import invariants, scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.spill import DiskSet
from bvfs.catalog.tables import chunks, journal
from bvfs.content.coding import Coding
from bvfs.content.manifest import Manifests, parse
from bvfs.model.errors import Damaged

_SEQS, _CHUNKS = 1000, 5000  # To a query.
# Each is a value that the operation which made its row holds too, byte for byte.
_JOURNALED = {
    "a name": """SELECT since, name, (SELECT operation FROM change WHERE seq = r.since)
        FROM entry r WHERE since > ? AND since <= ?""",
    "a manifest": """SELECT seq, manifest, (SELECT operation FROM change WHERE seq = r.seq)
        FROM version r WHERE seq > ? AND seq <= ?""",
}


def row_faults(rows: Rows, *, is_replica: bool) -> Iterator[str]:
    """Rows that contradict each other or the journal. This stands in for checksums of pages."""
    for cause, node in invariants.contradictions(rows, with_chunks=not is_replica):
        yield cause if node is None else f"Node {node.hex()}: {cause}"
    if is_replica:  # A guest's journal does not hold the operations that made its rows.
        return
    for after in range(0, rows.head(), _SEQS):
        for what, sql in _JOURNALED.items():
            for seq, value, operation in rows.query(sql, after, after + _SEQS):
                if (
                    value
                    and value not in (operation or b"")
                    and not journal.is_forgotten(rows, seq)
                ):
                    yield f"Change @{seq} disagrees with the row of {what}"


def content_faults(rows: Rows, coding: Coding) -> Iterator[str]:
    """What versions name and the catalog lacks. `rows` must show one commit throughout."""
    manifests = Manifests(partial(chunks.page, rows), coding.digest)
    with closing(DiskSet()) as needed, closing(DiskSet()) as walked:
        for version in scans.versions(rows):
            try:
                pages = [parse(version.content.manifest)] if version.content else []
                while pages:
                    page = pages.pop()
                    names = [name for name, _, _ in page.runs if name]
                    if page.level:
                        pages += map(manifests.page, filter(walked.add, names))
                    else:
                        needed.update(names)
            except Damaged as error:
                yield error.cause
        known = _chunk_names(rows)
        found = b""
        for name in needed:
            while found < name:
                found = next(known, b"\xff" * 33)
            if found != name:
                yield f"Chunk {name.hex()} is missing from the catalog"


def _chunk_names(rows: Rows) -> Iterator[bytes]:
    sql, after = f"SELECT id FROM chunk WHERE id > ? ORDER BY id LIMIT {_CHUNKS}", b""
    while page := rows.query(sql, after):
        yield from (name for (name,) in page)
        after = page[-1][0]
