"""Forgetting a tenant's rows, and what the server's own tables hold of them."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.model import activities
from bvfs.model.activities import Activity
from bvfs.model.operations import Forget
from bvfs.namespace.plans import forgetting, pruning
from bvfs.namespace.rules import tree_rules
from bvfs.namespace.scratch import Scratch
from bvfs.protocol import wire
from bvfs_server.db import rewritten
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import Write, writing
from bvfs_server.errors import Invalid, require_at_most
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import devices, grants
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.events import meter
from bvfs_server.services.guests import guest_chunks, guest_folding, guest_forgetting
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import PATH_BYTES


class Rereading:
    """A tenant's tree, held still from one `renew` to the next."""

    def __init__(self, pool: Pool, tenant: UUID) -> None:
        self._pool, self._tenant, self._session = pool, tenant, ExitStack()

    @contextmanager
    def rows(self) -> Iterator[Rows]:
        with self._session:
            self._rows = self._session.enter_context(self._pool.reading(self._tenant))
            yield self._rows

    def renew(self) -> None:
        self._session.close()
        fresh = self._session.enter_context(self._pool.reading(self._tenant))
        self._rows.database = fresh.database


def apply_step(tx: Write, step: Forget, by: Activity) -> None:
    """It must be the transaction's only operation. No request's operation may come here."""
    session = tx.session
    meter.settle(session)
    with rewritten.noting(tx, step):
        tree_rules.apply(tx, step, by)
    sql = """SELECT wanted FROM unnest(?::bytea[]) wanted
        WHERE (SELECT 1 FROM node WHERE id = wanted LIMIT 1) IS NULL"""
    named = [spent[0] for spent in step.nodes]
    if gone := named and [node for (node,) in tx.query(sql, named)]:
        grants.revoke(session, by.author, "node = ANY(?)", gone)
        session.defer("DELETE FROM edit_lock WHERE parent = ANY(?)", gone)
        session.defer("DELETE FROM file_upload WHERE node = ANY(?)", gone)


def answer(server: Server, caller: Caller, asked: wire.Tidy) -> wire.Tidied:
    caller.require(Role.ADMIN)
    require_at_most(PATH_BYTES, len(asked.path), "bytes in the path")
    if not asked.path.startswith(b"/"):
        raise Invalid("A prune's path starts with a slash")
    policy = pruning.Policy(
        asked.keep, asked.upto, asked.whole_moments, asked.deleted_only, None, asked.everywhere
    )
    return wire.Tidied(forget(server, caller, asked.path, policy, dry_run=asked.dry_run))


def forget(
    server: Server, caller: Caller, path: bytes, policy: pruning.Policy, *, dry_run: bool = False
) -> bool:
    """What a prune with this policy has left with no use. Returns whether there was any."""
    tree, has_work = Rereading(server.pool, caller.tenant), False
    by = caller.activity or activities.begin(caller.email, "bvfs-server")
    with tree.rows() as rows, pruning.planning(rows, path, policy) as plan:
        scratch = Scratch(rows, tenant_config.read(rows).scratch)
        for phase in forgetting.phases(plan, time.time_ns(), scratch):
            if dry_run:
                return True
            has_work = True
            for step in phase:
                with writing(server.pool, caller.tenant) as tx:
                    apply_step(tx, step, by)
            tree.renew()
    if not dry_run:
        guest_forgetting.follow(server, caller.tenant)
    return has_work


def tidy_up(server: Server, tenant: UUID) -> None:
    """Drop ended shares, and what was kept for devices that have caught up, or stayed away."""
    guest_forgetting.follow(server, tenant)
    guest_folding.fold_old(server, tenant)
    with server.pool.session(tenant) as session:
        rewritten.drop_upto(session, devices.heard_by_all(session))
        devices.drop_old_receipts(session)
        grants.drop_ended(session)
        guest_chunks.drop_erased(session)
