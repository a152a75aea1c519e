"""Which changes are made under a lock whose lease may have passed to another device.

The activity that took the lock does not tell: a pause begins another, and a script has several.
So a lock counts for the process that took it, the one that opened its file, and their descendants.
"""

from bvfs.control.processes import Processes
from bvfs.model.activities import Activity
from bvfs.mount.attribution import Attribution, Changer
from bvfs.mount.callers import Sender
from bvfs.replica.leases.records import LeaseGrant
from bvfs.replica.leases.table import LeaseTable
from bvfs.vault.write.open_files import Handle


class LapsedLocks:
    def __init__(self, table: LeaseTable, attribution: Attribution, processes: Processes) -> None:
        self._table, self._attribution, self._processes = table, attribution, processes
        self._openers: dict[Handle, int] = {}
        self._writers: dict[Handle, set[LeaseGrant]] = {}

    def changer(self, caller: Sender) -> Changer:
        """In place of the attribution's own."""
        who = self._attribution.of(caller)
        if self._table.locks.held:
            self._add(self._grants_of(caller.pid), who.by)
        return who

    def opened(self, handle: Handle, thread: int) -> None:
        self._openers[handle] = thread
        if not self._table.locks.held:
            return
        if handle.writes and (grants := self._grants_of(thread)):
            self._writers[handle] = grants
        # Or else each save of a program that locks for days would make another conflict copy.
        builds_on_it = (handle.appends or not handle.writes) and not handle.file.spool
        if builds_on_it and (behind := self._table.diverted_from(handle.node)):
            for grant in behind & self._grants_of(thread):
                grant.diverted[handle.node] = self._table.pulled

    def written(self, handle: Handle) -> None:
        """A handle's activity may have changed since it was opened."""
        if handle in self._writers:
            self._add(self._writers[handle], handle.by)

    def released(self, handle: Handle) -> None:
        self.written(handle)
        self._writers.pop(handle, None)
        self._openers.pop(handle, None)

    def _add(self, grants: set[LeaseGrant], by: Activity) -> None:
        for grant in grants:
            self._table.lockers.add(grant, by.id)

    def _grants_of(self, thread: int) -> set[LeaseGrant]:
        if not (doubts := list(self._table.in_doubt())):
            return set()
        line = {thread}
        if process := self._processes.find(thread, waits_for_us=True):
            line.update(each.pid for each in (process, *self._processes.ancestors(process)))
        return {
            grant for lock, grant in doubts if line & {lock.pid, self._openers.get(lock.handle)}
        }
