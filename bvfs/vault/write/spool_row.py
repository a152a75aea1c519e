"""A spool as a catalog row, which makes it durable without making a version."""

from pathlib import Path

from bvfs.catalog.rows import Rows
from bvfs.folder import spool_format
from bvfs.model.ids import NodeId
from bvfs.model.records import Node
from bvfs.vault.disk_space import Space
from bvfs.vault.write.extents import Extent
from bvfs.vault.write.spool import Spool
from bvfs.vault.write.spool_file import SpoolFile


def encode(spool: Spool, node: Node) -> bytes:
    file = spool.file.path.name if spool.file else None
    times = spool.time, spool.mtime, node.mtime
    return spool_format.pack(
        (spool.author, spool.size, spool.kept, *times, file, spool.extents.items)
    )


def decode(rows: Rows, node_id: NodeId, row: bytes, folder: Path, space: Space) -> Spool:
    """The commit that saves a version deletes the row, so the node's content is still the base."""
    author, size, kept, time, mtime, node_mtime, file, extents = spool_format.fields(row)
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
            spool.extents.put(Extent(start, end, spool_format.source_of(source)))
    if spool.file:
        spool.file.adopt(spool.extents.items)
    spool.has_row = spool.row_is_current = spool.holds_a_save = True
    return spool
