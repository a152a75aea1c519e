"""STATX, which the kernel sends in place of GETATTR when a program asks for a birth time."""

import os
from struct import Struct

from pyfuse3 import EntryAttributes

from bvfs.catalog.rows import Rows
from bvfs.model.ids import ROOT, time_of
from bvfs.model.units import SECOND
from bvfs.mount import opcodes
from bvfs.mount.adapter import Adapter
from bvfs.mount.calls import Calls
from bvfs.mount.views import Views
from bvfs.views.view import FIRST_INODE

_STATX = opcodes.STATX, Struct("")
_REPLY = Struct("=Q24xII8x3IH2x3Q8x" + "qI4x" * 4 + "II120x")
_BASIC_AND_BIRTH = 0xFFF


def add_statx(calls: Calls, rows: Rows, views: Views, adapter: Adapter | None = None) -> None:
    """A node's id tells when it was made, on every device, and whatever has been pruned since."""

    def statx(inode: int) -> bytes:
        node, attributes = (adapter if adapter and inode < FIRST_INODE else views).describe(inode)
        return _packed(attributes, rows.change(1).time if node == ROOT else time_of(node))

    calls.add_immediate(*_STATX, statx)


def _packed(of: EntryAttributes, birth: int) -> bytes:
    return _REPLY.pack(
        *(int(of.attr_timeout), _BASIC_AND_BIRTH, of.st_blksize),
        *(of.st_nlink, of.st_uid, of.st_gid, of.st_mode, of.st_ino, of.st_size, of.st_blocks),
        *divmod(of.st_atime_ns, SECOND),
        *divmod(birth, SECOND),
        *divmod(of.st_ctime_ns, SECOND),
        *divmod(of.st_mtime_ns, SECOND),
        *(os.major(of.st_rdev), os.minor(of.st_rdev)),
    )
