"""A spool as a catalog row, which makes it durable without making a version."""

import zlib
from pathlib import Path
from typing import Any

from bvfs.catalog.rows import Rows
from bvfs.content.manifest import Run
from bvfs.model.ids import NodeId
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.records import Node
from bvfs.vault.disk_space import Space
from bvfs.vault.write.extents import Extent, Piece
from bvfs.vault.write.spool import Spool
from bvfs.vault.write.spool_file import SpoolFile


def encode(spool: Spool, node: Node) -> bytes:
    file = spool.file.path.name if spool.file else None
    times = spool.time, spool.mtime, node.mtime
    body = to_bytes((spool.author, spool.size, spool.kept, *times, file, spool.extents.items))
    return to_bytes((zlib.crc32(body), body))


def fields(row: bytes) -> Any:
    """Raises ValueError if the row is damaged. One of catalog format 1 has no checksum."""
    if len(found := from_bytes(row)) != 2:
        return found
    if zlib.crc32(found[1]) != found[0]:
        raise ValueError("a spool does not match its checksum")
    return from_bytes(found[1])


def decode(rows: Rows, node_id: NodeId, row: bytes, folder: Path, space: Space) -> Spool:
    """The commit that saves a version deletes the row, so the node's content is still the base."""
    author, size, kept, time, mtime, node_mtime, file, extents = fields(row)
    node = rows.node(node_id)
    spool = Spool(node_id, rows.content(node), author, time, space)
    spool.size, spool.kept = size, kept
    spool.mtime = mtime if node.mtime == node_mtime else None  # Or it was set after the row.
    spool.file = SpoolFile(folder / file) if file else None
    for start, end, source in extents:
        if source is None and spool.file:
            for extent in spool.file.summed(start, end):
                spool.extents.put(extent)
        else:
            spool.extents.put(Extent(start, end, _source(source)))
    if spool.file:
        spool.file.adopt(spool.extents.items)
    spool.has_row = spool.row_is_current = spool.holds_a_save = True
    return spool


def runs_in(row: bytes) -> list[Run]:
    sources = (_source(source) for _, _, source in fields(row)[-1])
    return [source for source in sources if isinstance(source, Run)]


def _source(packed: Any) -> bytes | Run | Piece | None:
    if type(packed) is not tuple:
        return bytes(packed) if packed else None
    return Run(*packed) if len(packed) == len(Run._fields) else Piece(*packed)
