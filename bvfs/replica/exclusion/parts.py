"""A replica's leases, put together."""

from typing import Any

from bvfs.content.remote_packs import RemotePacks
from bvfs.model.text import shown
from bvfs.replica.exclusion.access import LeaseAccess
from bvfs.replica.exclusion.groups import GroupGuard
from bvfs.replica.exclusion.keeper import LeaseKeeper
from bvfs.replica.exclusion.locks import Locks
from bvfs.replica.leases.coverage import LeaseCoverage
from bvfs.replica.leases.locked_files import LockedFiles
from bvfs.replica.leases.lockers import LockerFile
from bvfs.replica.leases.records import uptime
from bvfs.replica.leases.requests import LeaseRequests
from bvfs.replica.leases.table import LeaseTable
from bvfs.replica.peer import Peer
from bvfs.replica.push.lease_cover import PushLeases
from bvfs.replica.rounds import Rounds
from bvfs.vault.parts import Parts


class Exclusion:
    """A front end calls `locks` and `groups`. The constructor makes what the rounds consult."""

    def __init__(self, parts: Parts, peer: Peer, packs: RemotePacks) -> None:
        self._parts, self._peer = parts, peer
        self.table = LeaseTable(parts.ledger.rows, LockerFile(parts.folder.lockers))
        self._coverage = LeaseCoverage(parts, packs)
        self.requests = LeaseRequests(peer, self.table, self._coverage, parts.nursery)
        self.files = LockedFiles(parts, self.table, self._coverage)
        self.pushing = PushLeases(parts.ledger.rows, self.table, self._coverage, self.requests)

    def attach(self, rounds: Rounds) -> None:
        parts, peer, table, coverage = self._parts, self._peer, self.table, self._coverage
        self.keeper = keeper = LeaseKeeper(parts, peer, table, self.requests, rounds)
        access = LeaseAccess(parts, peer, table, coverage, self.requests, keeper, rounds)
        self.locks = Locks(parts, table, coverage, self.files, access, keeper)
        self.groups = GroupGuard(parts, table, coverage, access, keeper)

    def amend_status(self, status: dict[str, Any]) -> dict[str, Any]:
        held = [
            (self._coverage.path(lease.place) or grant.path, grant.is_exclusive)
            for lease in self.table.all
            if (grant := lease.grant) and uptime() < grant.until
        ]
        return status | {
            "leases": [{"path": shown(path), "exclusive": only} for path, only in sorted(held)],
            "alone": self.requests.is_alone,
        }
