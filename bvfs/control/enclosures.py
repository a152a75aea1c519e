"""Which processes run below a `bvfs exec`. All that they change is its one activity."""

import errno

from cachetools import LRUCache

from bvfs.control.processes import REMEMBERED, Key, Process, Processes, now
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError


class Enclosures:
    """They outlast connections. Of two that are nested, the inner one counts."""

    def __init__(self) -> None:
        self.processes = Processes()
        self.ran_bvfs: LRUCache[Key, float] = LRUCache(REMEMBERED)  # When each last did.
        self._tops: dict[Key, Activity] = {}  # For the descendants of these.
        self._left: dict[Key, Activity] = {}  # For these too, which outlived their `exec`.
        self._nested: dict[int, list[int]] = {}
        self._found: LRUCache[Key, Activity | None] = LRUCache(REMEMBERED)

    def open(self, pid: int, by: Activity) -> None:
        top = self._require(pid)
        self._forget_the_dead()
        for ancestor in self.processes.ancestors(top):
            if outer := self._tops.get(ancestor.key):
                self._nested[outer.id].append(by.id)
        self._tops[top.key], self._nested[by.id] = by, []

    def close(self, pid: int) -> list[int]:
        """What still runs keeps the activity. Returns the ids of those that were nested in it."""
        top = self._require(pid)
        if (by := self._tops.pop(top.key, None)) is None:
            return []
        self._left.update((child.key, by) for child in self.processes.children(top))
        nested = self._nested[by.id]
        self._forget_the_dead()
        return nested

    def note_command(self, pid: int) -> Activity | None:
        """A bvfs command has come to the socket. Returns the activity around it."""
        if (process := self.processes.find(pid)) is None:
            return None
        # A shell may run it through a subshell, `timeout`, `sudo` or a script.
        for ancestor in self.processes.ancestors(process):
            self.ran_bvfs[ancestor.key] = now()
        return self.around(process)

    def around(self, process: Process) -> Activity | None:
        if not (self._tops or self._left):
            return None
        line, ancestors = [], self.processes.ancestors(process)
        while True:
            line.append(key := process.key)
            if (by := self._left.get(key) or self._found.get(key)) or key in self._found:
                break
            parent = next(ancestors, None)
            if parent is None or (by := self._tops.get(parent.key)):
                break
            process = parent
        self._found.update(dict.fromkeys(line, by))
        return by

    def _require(self, pid: int) -> Process:
        if process := self.processes.find(pid):
            return process
        cause = "The process that holds the vault cannot see this one, to tell its changes apart"
        raise BvfsError(errno.ESRCH, cause, "Run the command in the mount's pid namespace")

    def _forget_the_dead(self) -> None:
        for table in self._tops, self._left:
            for key in list(table):
                if not (process := self.processes.find(key[0])) or process.key != key:
                    del table[key]
        self._nested = {by.id: self._nested[by.id] for by in self._tops.values()}
