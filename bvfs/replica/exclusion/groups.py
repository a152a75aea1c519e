"""Taking a group's lease before a program or a command changes the group, or git reads it."""

import errno
from collections.abc import Iterable
from contextlib import suppress

import trio
from cachetools import TTLCache

from bvfs.model.errors import BvfsError, Refused
from bvfs.model.ids import NodeId
from bvfs.model.operations import Operation, Place, Save, places_in
from bvfs.namespace.groups import GIT
from bvfs.replica.exclusion.access import HeldElsewhere, LeaseAccess
from bvfs.replica.exclusion.keeper import LeaseKeeper
from bvfs.replica.leases.coverage import LeaseCoverage
from bvfs.replica.leases.records import LocalLease, uptime
from bvfs.replica.leases.table import LeaseTable
from bvfs.vault.parts import Parts

WRITE_SECONDS = 10
READ_SECONDS = 3
NAME_SECONDS = 1  # For which the kernel may keep a name in a repository whose lease is here.
_REMEMBERED = 1000
_REFUSAL_SECONDS, _READER_SECONDS = 300, 600
LOCK = b".lock"
_HEAD, _INDEX = b"HEAD", b"index"


class GroupGuard:
    def __init__(
        self,
        parts: Parts,
        table: LeaseTable,
        coverage: LeaseCoverage,
        access: LeaseAccess,
        keeper: LeaseKeeper,
    ) -> None:
        self._rows, self._kernel, self._table = parts.ledger.rows, parts.kernel, table
        self.coverage, self._access, self._keeper = coverage, access, keeper
        self.refusals: TTLCache[Place, HeldElsewhere] = TTLCache(_REMEMBERED, _REFUSAL_SECONDS)
        self._impatient: TTLCache[Place, None] = TTLCache(_REMEMBERED, WRITE_SECONDS)
        # The index that each process read, by its folder.
        self._indexes: TTLCache[tuple[int, NodeId], NodeId] = TTLCache(_REMEMBERED, _READER_SECONDS)
        self._named_at = 0.0
        self._viewed: set[Place] = set()  # As the server last said, for the time offline.

    def _lease(self, group: Place) -> LocalLease:
        lease = self._table.of(group)
        lease.is_group = True
        return lease

    def enter(self, group: Place, process: int | None, *, told: bool = False) -> bool:
        """Whether the process may go on at once. The lease then stays while it works there."""
        lease = self._lease(group)
        if lease.grant and lease.grant.is_wanted and process not in lease.processes:
            self._keeper.review()
        if not self._access.use(lease, True, told=told):
            return False
        if process is not None and group[1] == GIT:
            lease.processes.add(process)
        return True

    async def wait_to_write(self, group: Place, process: int | None) -> None:
        """Raises HeldElsewhere after a while. The caller may hold any of the kernel's locks."""
        lease = self._lease(group)
        try:
            async with self._access.holding(lease, True, told=False, seconds=WRITE_SECONDS):
                if self._kernel.untold:  # Names from the last time that the lease was here.
                    await trio.sleep(max(self._named_at + NAME_SECONDS - uptime(), 0))
                    self._kernel.expire_attributes()
                self.enter(lease.place, process)
        except HeldElsewhere as error:
            self.refusals[group] = error
            raise
        self.refusals.pop(group, None)

    def name_seconds(self, folder: NodeId) -> int | None:
        """For how long the kernel may keep a name in a repository. None for any other folder.

        Making `index.lock` holds the kernel's lock on `.git`, without which no name there can be
        invalidated. So a device that may have to wait for the lease must have none cached.
        """
        if (group := self.coverage.repository(folder)) is None:
            return None
        lease, now = self._table.by_place.get(group), uptime()
        if not (lease and (grant := lease.grant) and grant.is_current and now < grant.until):
            return 0
        self._named_at = now
        return NAME_SECONDS

    def read_first_by_git(self, node: NodeId) -> Place | None:
        """The repository, if this is its HEAD or its index. Git reads them before it locks."""
        folder = self._rows.parent_of(node)
        for name in (_HEAD, _INDEX) if folder else ():
            if folder and (entry := self._rows.entry(folder, name)) and entry.node == node:
                return self.coverage.repository(folder)
        return None

    async def wait_to_read(self, group: Place, process: int) -> None:
        """If another device goes on using the repository, git reads what has arrived so far."""
        lease, seconds = self._lease(group), 0 if group in self._impatient else READ_SECONDS
        try:
            async with self._access.holding(lease, True, told=True, seconds=seconds):
                self.enter(lease.place, process)
                self._impatient.pop(group, None)
        except BvfsError:
            self._impatient[group] = None

    def note_read(self, node: NodeId, process: int) -> None:
        folder = self._rows.parent_of(node)
        if folder and (entry := self._rows.entry(folder, _INDEX)) and entry.node == node:
            self._indexes[process, folder] = node

    def note_making(self, group: Place, folder: NodeId, name: bytes, process: int) -> None:
        """Git would write back an index that it read before another device changed it.

        So it is told what it would have been on one machine: that another git holds the lock.
        """
        if name == _INDEX + LOCK:
            self._refuse_viewer(group, name)
        if name == _INDEX + LOCK and (read := self._indexes.get((process, folder))):
            entry = self._rows.entry(folder, _INDEX)
            if entry and entry.node != read and self._came_from_elsewhere(entry.since):
                raise Refused(errno.EEXIST, name)
        if name.endswith(LOCK):
            self._lease(group).lock_files.add((folder, name))

    def _refuse_viewer(self, group: Place, name: bytes) -> None:
        """`git status` then does without its refresh of the index, which would be parked."""
        lease = self._lease(group)
        if lease.grant and lease.grant.is_viewers:
            self._viewed.add(group)
            self._table.retire(lease)  # The next try asks again, in case the share has changed.
        elif lease.grant:
            self._viewed.discard(group)
        if group in self._viewed:
            raise Refused(errno.EROFS, name)

    def is_abandoned(self, folder: NodeId, name: bytes, process: int) -> bool:
        """Whether it is a lock file that git on another device has left behind.

        That device keeps the lease while its git is at work. If it is only cut off, what it goes
        on to do is united with the work here.
        """
        group, entry = self.coverage.repository(folder), self._rows.entry(folder, name)
        if not (group and entry and name.endswith(LOCK) and self._rows.node(entry.node).is_file):
            return False
        # A guest's journal does not tell who made a change.
        is_own = (folder, name) in self._lease(group).lock_files
        return not is_own and self._came_from_elsewhere(entry.since) and self.enter(group, process)

    def _came_from_elsewhere(self, seq: int) -> bool:
        return self._rows.change(seq).device != self._rows.device

    async def before_command(self, operations: list[Operation], process: int) -> None:
        """Raises if a group is in use elsewhere, or has changed since the command's plan."""
        touched = {op: list(filter(None, self._groups(op))) for op in operations}
        planned = self._looks(op for op, found in touched.items() if found)
        for group in sorted({group for found in touched.values() for group in found}):
            if not self.enter(group, process):
                await self.wait_to_write(group, process)
            with suppress(KeyError):
                self._table.by_place[group].processes.add(process)
        if planned != self._looks(op for op, found in touched.items() if found):
            cause = "Another device has just changed a database or a repository among these files"
            raise BvfsError(errno.EAGAIN, cause, "Run the command again")

    def _groups(self, op: Operation) -> list[Place | None]:
        if isinstance(op, Save):
            return [self.coverage.group_of(op.node)]
        return [self.coverage.group(*place) for place in places_in(op)]

    def _looks(self, operations: Iterable[Operation]) -> list[object]:
        looks: list[object] = []
        for op in operations:
            nodes = [self._rows.find_node(op.node), *(self._rows.child(*p) for p in places_in(op))]
            looks += [node and (node.id, node.size, node.mtime) for node in nodes]
        return looks
