"""The leases of this device, and whether its programs still need each."""

import os
from collections.abc import Iterator

import trio
from trio.lowlevel import ParkingLot

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.operations import Place
from bvfs.replica.leases.lock_table import Lock, LockTable
from bvfs.replica.leases.lockers import LockerFile
from bvfs.replica.leases.records import LeaseGrant, LocalLease, uptime
from bvfs.vault.file_clock import file_time

_PAUSE_SECONDS = 2  # A process that leaves a group alone for so long is done with it.


class LeaseTable:
    def __init__(self, rows: Rows, lockers: LockerFile) -> None:
        self._rows, self.locks = rows, LockTable()
        self.all: set[LocalLease] = set()
        self.by_place: dict[Place, LocalLease] = {}
        self.lockers = lockers
        # No program uses these, and the server still has them.
        self.leaving = set(lockers.from_before())
        self._changes = ParkingLot()
        self.pulled = 0  # The cursor, once there has been a pull.

    def of(self, place: Place) -> LocalLease:
        if (lease := self.by_place.get(place)) is None:
            self.all.add(lease := self.by_place.setdefault(place, LocalLease(place)))
            self.note_change()
        return lease

    def forget(self, lease: LocalLease) -> None:
        self.note_unlocked(lease)
        self.all.remove(lease)
        if self.by_place.get(lease.place) is lease:
            del self.by_place[lease.place]

    def follow(self, moved: dict[NodeId, NodeId]) -> None:
        """Two devices made one folder, and this device's has given way."""
        for lease in [each for each in self.all if each.place[0] in moved]:
            self.by_place.pop(lease.place, None)
            lease.place = moved[lease.place[0]], lease.place[1]
            self.by_place[lease.place] = lease
            for grant in filter(None, (lease.grant, lease.asking.grant if lease.asking else None)):
                grant.place = lease.place

    def grants(self) -> Iterator[LeaseGrant]:
        yield from (lease.grant for lease in self.all if lease.grant)
        yield from (lease.lapsed for lease in self.all if lease.lapsed)
        yield from self.leaving

    def renew(self, lease: LocalLease, grant: LeaseGrant) -> None:
        """A lock that outlasts its grant has missed what others did, so that grant is kept."""
        old = lease.grant
        if old and old.is_lost and old.lockers and self.locked().get(lease):
            grant.first_lock = old.first_lock
            for activity in old.lockers:
                self.lockers.add(grant, activity)
            if not lease.lapsed:
                lease.lapsed, lease.grant, old.missed_upto = old, None, grant.seq
        self.retire(lease)
        lease.grant = grant

    def note_pull(self, after: int, upto: int) -> None:
        """A lock that was taken alone, or has lapsed, did not keep others from these saves."""
        now, self.pulled = uptime(), upto
        for lease in {lock.lease for lock in self.locks if lock.exclusive}:
            if lease is None or lease.is_group:
                continue
            grant = lease.grant
            if grant and grant.serves(True) and now < grant.until and after >= grant.seq:
                continue
            if not (lease.lapsed or lease.is_refused or (grant and grant.lockers)):
                lease.lapsed = LeaseGrant(lease.place, b"", True, seq=after, is_lost=True)
                lease.lapsed.first_lock = file_time()
            if lease.lapsed:
                lease.lapsed.missed_upto = upto

    def diverted_from(self, node: NodeId) -> set[LeaseGrant]:
        """The lapsed grants whose saves have left this file, which is now as the server has it."""
        lapsed = (lock.lease.lapsed for lock in self.locks if lock.lease and lock.lease.lapsed)
        found = {grant for grant in lapsed if node in grant.diverted}
        return found if found and self._rows.node(node).since <= self.pulled else set()

    def note_unlocked(self, lease: LocalLease) -> None:
        """Its last lock has ended."""
        for grant in filter(None, (lease.grant, lease.lapsed)):
            grant.last_unlock = file_time()
        if lease.lapsed:
            self.leaving.add(lease.lapsed)
            lease.lapsed = None
            self.note_change()

    def in_doubt(self) -> Iterator[tuple[Lock, LeaseGrant]]:
        """The plain locks whose lease may have been elsewhere, with the grants that they need."""
        now = uptime()
        for lock in self.locks:
            if not ((lease := lock.lease) and lock.exclusive):
                continue
            if lease.lapsed:
                yield lock, lease.lapsed
            grant = lease.grant
            if grant and grant.lockers and (lease.lapsed or grant.is_lost or now >= grant.until):
                yield lock, grant

    def retire(self, lease: LocalLease) -> None:
        """Have its grant handed back."""
        if lease.grant:
            self.leaving.add(lease.grant)
            lease.grant = None
            self.note_change()

    def note_handed_back(self, grants: list[LeaseGrant]) -> None:
        self.leaving.difference_update(grants)
        if any(grant.lockers for grant in grants):
            self.lockers.keep_only(self.grants())

    def locked(self) -> dict[LocalLease, bool]:
        """The leases that have locks under them, and whether those need them exclusively."""
        found: dict[LocalLease, bool] = {}
        for lock in self.locks:
            if lock.lease:
                found[lock.lease] = found.get(lock.lease) or lock.exclusive or lock.handle.writes
        return found

    def is_worked_in(self, lease: LocalLease) -> bool:
        """Git takes no lock that the kernel knows of, so its processes and lock files tell."""
        lease.processes = set(filter(is_running, lease.processes))
        lease.lock_files = {place for place in lease.lock_files if self._rows.entry(*place)}
        is_recent = uptime() < lease.used_at + _PAUSE_SECONDS
        return bool(lease.processes and (is_recent or lease.lock_files))

    def note_change(self) -> None:
        self._changes.unpark_all()

    async def next_change(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            await self._changes.park()


def is_running(process: int) -> bool:
    """The kernel gives 0 for a process in a namespace that the mount cannot see into."""
    return not process or os.path.exists(b"/proc/%d" % process)
