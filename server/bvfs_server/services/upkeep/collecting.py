"""`bvfs gc`, for a replica."""

import threading
import time
from dataclasses import asdict

from bvfs.model.units import LARGEST
from bvfs.protocol import wire
from bvfs.upkeep import collector, retention
from bvfs_server.services.accounts import audit, devices
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep.keeper import keeping

_UNKNOWN = "any unknown copy of one (--grace 0 does not wait for such copies)"
_COLLECTING = threading.Semaphore(2)  # Each needs up to four of the pool's connections at once.


def collect(server: Server, caller: Caller, asked: wire.Collect) -> wire.Collected:
    caller.require(Role.ADMIN)
    if not asked.dry_run:
        with server.pool.session(caller.tenant) as session:
            audit.record(session, caller.email, "erase.gc")
    with _COLLECTING, keeping(server, caller.tenant) as keeper:
        now = time.time_ns()
        grace = retention.GRACE if asked.grace is None else min(asked.grace, LARGEST - now)
        tally = collector.collect(keeper, grace, dry_run=asked.dry_run)
    with server.pool.session(caller.tenant) as session:
        tally.waiting_for = devices.holding_erased(session)
        if grace and devices.holds_for_unknown(session):
            tally.waiting_for += (_UNKNOWN,)
    return wire.Collected(asdict(tally))
