"""`open_by_handle_at` for an inode that the kernel has forgotten, or never knew.

A handle holds an inode number and a generation. The kernel looks up `.` in that number and
compares the generation. For a folder it then looks up `..`, until it meets one that it knows.
"""

import errno

from pyfuse3 import FUSEError

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.limits import VIEW_NAME
from bvfs.model.records import Node


def resolve(rows: Rows, top: NodeId, inode: int, name: bytes) -> Node:
    """Anyone can make up a handle, so the node must have a name in the mounted folder."""
    node = rows.numbered(inode)
    if node is None or not _is_within(rows, top, node.id):
        raise FUSEError(errno.ESTALE)
    if name == b"." or node.id == top:
        return node
    return rows.node(rows.parent_of(node.id) or top)


def _is_within(rows: Rows, top: NodeId, node: NodeId) -> bool:
    reached = {node}
    while reached and top not in reached:
        entries = (entry for each in reached for entry in rows.entries_of(each))
        reached = {entry.parent for entry in entries if entry.name != VIEW_NAME}
    return bool(reached)
