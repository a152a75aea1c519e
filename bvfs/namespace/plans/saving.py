"""Saving a file and making folders with no mount, to the same effect as through one."""

import time
from stat import S_IFDIR, S_IFREG
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.operations import Operation, Save, SetAttrs
from bvfs.model.records import Content, Node
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import Copy
from bvfs.namespace.plans.states import NodeState, User
from bvfs.namespace.rules import modes


class Creator(NamedTuple):
    """With no user, as on a server, new nodes belong to the owner of the folder above them."""

    user: User | None = None
    umask: int = 0o022

    def new_folder(self, rows: Rows, target: bytes, time: int) -> NodeState:
        return self.new_node(rows, target, S_IFDIR | 0o777, time)

    def new_node(self, rows: Rows, target: bytes, mode: int, time: int) -> NodeState:
        """What making a node at the target, or above it, gives."""
        path = paths.split(target)[0]
        while (folder := paths.find(rows, path)) is None:
            path = paths.split(path)[0]
        owner = self.user or folder
        mode, gid, xattrs = modes.inherit(rows, folder, mode, self.umask, owner.gid)
        return NodeState(mode, owner.uid, gid, time, time, dict(xattrs))


class Saving:
    """To a canonical path, whose missing folders it makes. It raises if no file can go there.

    Its plans are refused if the file that was there at `seq` has been saved since.
    """

    def __init__(self, rows: Rows, seq: int, target: bytes, creator: Creator) -> None:
        self._rows, self._target, self._creator, self._time = rows, target, creator, time.time_ns()
        self._copy = Copy(rows, seq, target, self._time)
        self._parents = self._copy.make_parents(creator.new_folder(rows, target, self._time))
        self.old = self._copy.existing(b"", folder=False)

    def plan(self, content: Content) -> list[Operation]:
        """Like a shell's `>`: a file that is there keeps its owner and its permissions."""
        rows, old, now = self._rows, self.old, self._time
        if old is None or not old.is_file:
            state = self._creator.new_node(rows, self._target, S_IFREG | 0o666, now)
            return self.plan_state(state._replace(content=content))
        dropped = drop_privileges(rows, old, now, self._creator.user)
        if rows.content(old).same_bytes(content):
            return [SetAttrs(now, old.id, mtime=now), *dropped]
        return [Save(now, old.id, old.version, content, now), *dropped]

    def plan_state(self, state: NodeState) -> list[Operation]:
        return [*self._parents, *self._copy.add(b"", None, state)]


def plan_folders(rows: Rows, seq: int, folder: bytes, creator: Creator) -> list[Operation]:
    """Like `mkdir -p`."""
    inside, now = paths.join(folder, b"inside"), time.time_ns()
    return Copy(rows, seq, inside, now).make_parents(creator.new_folder(rows, inside, now))


def drop_privileges(rows: Rows, file: Node, time: int, user: User | None) -> list[Operation]:
    """What goes with a save or an append: the capability and, but for root, the set-id bits."""
    dropped: list[Operation] = [*modes.drop_capability(rows, file, time)]
    mode = modes.without_set_id(file.mode, in_group=user is not None and file.gid in user.groups)
    if mode != file.mode and (user is None or user.uid != 0):
        dropped.append(SetAttrs(time, file.id, mode))
    return dropped
