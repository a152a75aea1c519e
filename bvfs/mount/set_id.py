"""Clearing set-id bits and capabilities where Linux leaves that to the file system."""

import errno
from stat import S_ISGID

from bvfs.catalog.rows import Rows
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.operations import SetAttrs
from bvfs.model.records import Node
from bvfs.mount import callers
from bvfs.mount.callers import Sender
from bvfs.mount.inodes import invalidate_attributes
from bvfs.namespace.rules.modes import CAPABILITY, SET_ID, without_set_id
from bvfs.vault.file_clock import file_time
from bvfs.vault.tree_ops import TreeOps


def cleared_mode(node: Node, caller: Sender) -> int | None:
    """The mode after a change of owner or of content, if it differs."""
    if not node.mode & SET_ID or node.is_folder:
        return None
    mode = without_set_id(node.mode, callers.keeps_set_gid(caller, node.gid))
    return None if mode == node.mode else mode


async def clear_for_write(names: TreeOps, node: Node, caller: Sender, by: Activity) -> None:
    if not callers.keeps_set_id(caller) and (mode := cleared_mode(node, caller)) is not None:
        await _set_mode(names, node, mode, by)


async def clear_capability(rows: Rows, names: TreeOps, node: Node, by: Activity) -> None:
    """It goes with any change of content or owner, even by root.

    The kernel sees to that itself, except past the page cache or where it is shown no attributes.
    """
    if node.xattrs and not node.is_folder and CAPABILITY in rows.xattrs(node):
        try:
            await names.set_xattr(node.id, CAPABILITY, None, by)
        except BvfsError as error:
            if error.errno != errno.ENODATA:  # Another write came first.
                raise


async def clear_for_acl(names: TreeOps, node: Node, caller: Sender, by: Activity) -> None:
    """An ACL sets the mode, and only the group's members may leave set-group-id in a mode."""
    if node.mode & S_ISGID and not callers.keeps_set_gid(caller, node.gid):
        await _set_mode(names, node, node.mode & ~S_ISGID, by)


async def _set_mode(names: TreeOps, node: Node, mode: int, by: Activity) -> None:
    await names.set_attrs(SetAttrs(file_time(), node.id, mode), by)
    invalidate_attributes(node.inode)
