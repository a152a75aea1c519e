"""Verifying a tenant: a vault's invariants, and those that only a server has."""

from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.upkeep.check import Problem, check
from bvfs_server.db.writing import head_of, unique_bytes
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server


def problems_of(server: Server, tenant: UUID, *, data: bool = False) -> list[Problem]:
    with server.pool.session(tenant, steady=True) as session:
        rows, head = Rows(session), head_of(session)
        problems = check(rows, server.reader_of(tenant, rows), server.packs_of(tenant), data=data)
        if head.seq != rows.head():
            problems.append(Problem(f"The counter is at @{head.seq}, and not @{rows.head()}"))
        if head.used_bytes != (used := unique_bytes(session)):
            problems.append(Problem(f"The quota counts {head.used_bytes} bytes, and not {used}"))
    for fault in backups.faults(server, tenant) if data else ():
        problems.append(Problem(f"The backup is damaged: {fault}. `bvfs-server backup` mends this"))
    return problems
