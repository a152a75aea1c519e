"""The Files service, naming moments. Whoever may see the past may take and delete snapshots."""

import time

from bvfs.model.ids import ROOT
from bvfs.model.operations import DropSnapshot, TakeSnapshot
from bvfs.model.records import Snapshot
from bvfs.namespace.rules import snapshots
from bvfs_server.db.writing import writing
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files.edits import apply
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Right, authorise


def every(server: Server, caller: Caller) -> list[Snapshot]:
    """Newest first."""
    with server.pool.reading(caller.tenant) as rows:
        authorise(rows, caller, Right.PAST, ROOT)
        return snapshots.dated(rows)[::-1]


def take(server: Server, caller: Caller, name: str) -> Snapshot:
    with writing(server.pool, caller.tenant) as tx:
        authorise(tx, caller, Right.PAST, ROOT)
        apply(tx, caller, [TakeSnapshot(time.time_ns(), name)])
        return snapshots.require(tx, name)


def delete(server: Server, caller: Caller, name: str) -> None:
    with writing(server.pool, caller.tenant) as tx:
        authorise(tx, caller, Right.PAST, ROOT)
        apply(tx, caller, [DropSnapshot(time.time_ns(), name)])
