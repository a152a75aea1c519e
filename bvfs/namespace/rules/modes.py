"""What a new node takes from its folder, and when a file loses its privileges."""

from stat import S_ISDIR, S_ISGID, S_ISLNK, S_ISUID, S_IXGRP

from bvfs.catalog.rows import Rows
from bvfs.model.operations import SetXattr
from bvfs.model.records import Node
from bvfs.namespace.rules import acl

SET_ID = S_ISUID | S_ISGID
CAPABILITY = b"security.capability"


def inherit(
    rows: Rows, parent: Node, mode: int, umask: int, gid: int
) -> tuple[int, int, tuple[tuple[bytes, bytes], ...]]:
    """The mode, group and extended attributes of a node made in `parent`."""
    if parent.mode & S_ISGID:
        gid = parent.gid
        if S_ISDIR(mode):
            mode |= S_ISGID
    if S_ISLNK(mode):
        return mode, gid, ()
    default = rows.xattrs(parent).get(acl.DEFAULT)
    if default is None:
        return mode & ~umask, gid, ()
    mode &= ~0o777 | acl.mode_of(default)
    xattrs = []
    if acl.says_more_than_a_mode(default):
        xattrs.append((acl.ACCESS, acl.with_mode(default, mode)))
    if S_ISDIR(mode):
        xattrs.append((acl.DEFAULT, default))
    return mode, gid, tuple(xattrs)


def drop_capability(rows: Rows, node: Node, time: int) -> list[SetXattr]:
    """What must go with a write: a capability was granted to the bytes that were there."""
    return [SetXattr(time, node.id, CAPABILITY, None)] if CAPABILITY in rows.xattrs(node) else []


def without_set_id(mode: int, in_group: bool) -> int:
    """A file's mode after a change of owner, or an unprivileged write.

    Set-group-id without group execute grants nothing, and the group's members may keep it.
    """
    return mode & ~(S_ISUID if in_group and not mode & S_IXGRP else SET_ID)
