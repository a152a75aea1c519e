"""Going on with a database that has lost its last commits, though its store has not."""

import time
from contextlib import suppress
from uuid import UUID

from bvfs.upkeep.backup import ownership
from bvfs.upkeep.backup.archive import BadObject
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Busy, Unavailable
from bvfs_server.services.accounts import audit
from bvfs_server.services.backup import backups, lost_records
from bvfs_server.services.events import consumers
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep import recovery
from bvfs_server.services.upkeep.keeper import keeping

_TRIES, _PAUSE_SECONDS = 100, 0.2


def adopt_packs(server: Server, tenant: UUID) -> None:
    """Find the bytes that the lost commits named, before a device sends their changes again."""
    for _ in range(_TRIES):  # Devices come back all at once, and must not fill the pool.
        with suppress(Busy), keeping(server, tenant), server.pool.session(tenant) as session:
            recovery.index_packs(server, tenant, session, only_new=True)
            return
        time.sleep(_PAUSE_SECONDS)
    raise Unavailable("The store", "upkeep is at work on it")


def take_over(server: Server, tenant: UUID) -> int:
    """Replace a backup that is ahead of the database. Returns the new one's seq."""
    archive = backups.archive_of(server, tenant)
    backups.revoke_again(server, tenant)
    with keeping(server, tenant), server.pool.session(tenant) as session:
        # Before the packs are listed, or another database's `gc` could take one that was found.
        standing = ownership.LastBackup(ownership.next_epoch(archive))
        ownership.take_epoch(archive, backups.owner_of(tenant), standing.epoch)
        recovery.index_packs(server, tenant, session, only_new=True)
        backups.save_standing(session, (head := head_of(session)).epoch, standing)
        with suppress(BadObject):  # The log tells the operator what else to do again.
            for _, page in backups.stored_records(archive, "audit"):
                lost_records.add_entries(session, page)
        audit.record(session, audit.OPERATOR, "tenant.take_over", f"at @{head.seq}")
    seq = backups.back_up(server, tenant, thorough=True)
    consumers.rebuild(server, tenant, list(consumers.CONSUMERS))
    return seq
