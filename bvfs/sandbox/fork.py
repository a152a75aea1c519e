"""A sandbox's fork. It lies apart from the tree, so the folder that it copies may be the root."""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from stat import S_IFDIR

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import forks
from bvfs.commands.consistency import one_commit
from bvfs.commands.user import this_user
from bvfs.control.session import Session
from bvfs.model import activities
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, ROOT, NodeId, new_id
from bvfs.model.limits import SANDBOX_FORKS
from bvfs.model.operations import Make, Operation
from bvfs.model.progress import Progress
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.plans.fork import plan_fork
from bvfs.namespace.plans.moves import plan_removal
from bvfs.protocol.replica_state import is_guest


def open_fork(session: Session, origin: bytes, name: bytes, progress: Progress) -> bytes:
    """The path of the folder's fork of this name, which is made if there is none."""
    rows = session.rows
    paths.check_name(name)
    activities.checked(session.activity._replace(name=os.fsdecode(name)))  # It names the run too.
    if is_guest(rows):
        cause = "A guest cannot have a sandbox, since its fork would lie outside the share"
        raise BvfsError(errno.EPERM, cause, "Copy the folder into a vault of your own")
    # A second run of the same name would take the first one's draft for a leftover.
    with session.folder.forking_lock.open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if making := _plan_folders(rows):
            session.carry_out(making)
            session.begin(session.activity.program)  # Undoing the fork must leave the folders.
        if leftovers := list(_plan_clearing(rows, bytes.fromhex(session.settings.device))):
            session.carry_out(leftovers)
        with one_commit(session, open_files=True) as seq:
            target = _path_for(rows, paths.require(rows, origin, seq).id, name)
            if paths.find(rows, target, seq):
                return target
            plan = plan_fork(rows, seq, origin, target, this_user(), time.time_ns())
        session.carry_out(plan, progress)
    return target


def _plan_folders(rows: Rows) -> list[Operation]:
    """The mount lets only the vault's owner reach them, whatever their modes."""
    operations: list[Operation] = []
    parent, user = ROOT, this_user()
    for name in paths.parts(SANDBOX_FORKS):
        entry = rows.entry(parent, name)
        node = entry.node if entry else new_id()
        if entry is None:
            mode = S_IFDIR | 0o755
            operations.append(Make(time.time_ns(), node, parent, name, mode, user.uid, user.gid))
        parent = node
    return operations


def _plan_clearing(rows: Rows, device: bytes) -> Iterator[Operation]:
    """Remove this device's forks that were cut short. Another device's may still be arriving."""
    seq = rows.head()
    holder = paths.require(rows, SANDBOX_FORKS, seq).id
    for name, node in paths.children(rows, holder, seq):
        fork, entry = forks.find(rows, node.id), rows.entry(holder, name, seq)
        if fork and entry and fork.point == LIVE and rows.change(entry.since).device == device:
            yield from plan_removal(rows, seq, paths.join(SANDBOX_FORKS, name), time.time_ns(), 0)


def _path_for(rows: Rows, origin: NodeId, name: bytes) -> bytes:
    """If another folder's fork has the name, this folder's gets a suffix."""
    free = []
    for each in name, b"%s-%s" % (name, origin.hex()[-6:].encode()):
        node = paths.find(rows, path := paths.join(SANDBOX_FORKS, each))
        if node is None:
            free.append(path)
        elif (fork := forks.find(rows, node.id)) and fork.origin == origin:
            return path
    if not free:
        cause = f"The name {shown(name)} belongs to a fork of another folder"
        raise BvfsError(errno.EEXIST, cause, "Choose another --name")
    return free[0]
