"""Plans that make a file or a folder as this process would through a mount."""

import re
import time
from pathlib import Path
from stat import S_IFDIR, S_IFREG

from bvfs.catalog.rows import Rows
from bvfs.commands.transfer import this_user
from bvfs.model.operations import Operation
from bvfs.model.records import Content
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import Copy
from bvfs.namespace.plans.states import State, state_of
from bvfs.namespace.rules import modes


class Saving:
    """To a canonical path, whose missing folders it makes. It raises if no file can go there.

    Its plans are refused if the file that was there at `seq` has been saved since.
    """

    def __init__(self, rows: Rows, seq: int, target: bytes) -> None:
        self._rows, self._seq, self._target, self._time = rows, seq, target, time.time_ns()
        self._copy = Copy(rows, seq, target, self._time)
        self._parents = self._copy.make_parents(new_folder(rows, target, self._time))
        self.old = self._copy.existing(b"", folder=False)

    def plan(self, content: Content) -> list[Operation]:
        """Like a shell's `>`: a file that is there keeps its mode and owner, and no capability."""
        if self.old is not None and self.old.is_file:
            state = state_of(self._rows, self.old, self._seq)
            xattrs = {k: v for k, v in state.xattrs.items() if k != modes.CAPABILITY}
            state = state._replace(mtime=self._time, xattrs=xattrs)
        else:
            state = _new_state(self._rows, self._target, S_IFREG | 0o666, self._time)
        return self.plan_state(state._replace(content=content))

    def plan_state(self, state: State) -> list[Operation]:
        return [*self._parents, *self._copy.add(b"", None, state)]


def plan_folders(rows: Rows, seq: int, folder: bytes) -> list[Operation]:
    """Like `mkdir -p`."""
    inside, now = paths.join(folder, b"inside"), time.time_ns()
    return Copy(rows, seq, inside, now).make_parents(new_folder(rows, inside, now))


def new_folder(rows: Rows, target: bytes, time: int) -> State:
    return _new_state(rows, target, S_IFDIR | 0o777, time)


def _new_state(rows: Rows, target: bytes, mode: int, time: int) -> State:
    """What this user would get by making a node at the target, or above it."""
    user, path = this_user(), paths.split(target)[0]
    while (folder := paths.find(rows, path)) is None:
        path = paths.split(path)[0]
    mode, gid, xattrs = modes.inherit(rows, folder, mode, _umask(), user.gid)
    return State(mode, user.uid, gid, time, time, dict(xattrs))


def _umask() -> int:
    # `os.umask` reads it only by setting it, which other threads would feel.
    [digits] = re.findall(rb"^Umask:\s*(\d+)", Path("/proc/self/status").read_bytes(), re.M)
    return int(digits, 8)
