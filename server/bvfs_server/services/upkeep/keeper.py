"""A tenant as the `Keeper` that a vault's upkeep runs on, and its `check` and `gc`."""

import shutil
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TypeVarTuple
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks
from bvfs.catalog.transaction import Transaction
from bvfs.content.manifest import Manifests, parse, runs_of
from bvfs.model.ids import LIVE, ChunkId, PackId
from bvfs.model.records import EMPTY
from bvfs.model.units import LARGEST, counted
from bvfs.namespace.history.ages import Ages
from bvfs.protocol import wire
from bvfs.upkeep import collector, retention
from bvfs.upkeep.check import Problem, check
from bvfs.upkeep.keeper import Use
from bvfs_server.db import listed, locations
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import Write, head_of, unique_bytes, writing
from bvfs_server.errors import Busy
from bvfs_server.services.accounts import audit, devices
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.backup import backups
from bvfs_server.services.server import CODING, Server
from bvfs_server.services.upkeep.temp_folders import scratch_folder

Args = TypeVarTuple("Args")
_USED_BETWEEN = """SELECT manifest FROM version WHERE seq > ?1 AND seq <= ?2 AND size > 0
    UNION SELECT manifest FROM erased WHERE seq > ?1 AND seq <= ?2"""
_UNKNOWN = "any unknown copy of one (--grace 0 does not wait for such copies)"
_COLLECTING = threading.Semaphore(2)  # Each needs up to four of the pool's connections at once.


class TenantKeeper:
    unsent = ()

    def __init__(self, server: Server, tenant: UUID, session: DbSession, outbox: Path) -> None:
        self.server, self.tenant, self._session = server, tenant, session
        self.rows, self.packs = Rows(session), server.packs_of(tenant, outbox)
        self._manifests = Manifests(partial(chunks.page, self.rows), CODING.digest)
        self._seen_upto = 0

    @property
    def uploads_since(self) -> int:
        return Ages(self.rows).old_time(self.server.settings.upload_lifetime)

    def session(self) -> AbstractContextManager[DbSession]:
        """A transaction of its own, since the keeper's lasts as long as its lock."""
        return self.server.pool.session(self.tenant)

    def room(self, wanted: int, *, urgent: bool) -> int:
        return shutil.disk_usage(self.packs.outbox).free * 3 // 4

    def commit(self, step: Callable[[Transaction, *Args], object], *args: *Args) -> None:
        with writing(self.server.pool, self.tenant) as tx:
            step(tx, *args)

    @contextmanager
    def marking(self, *, urgent: bool) -> Iterator[Iterable[Use]]:
        """Erasing may go on: what it takes from the versions, `newly_used` gives."""
        self._seen_upto = head_of(self._session).seq
        hold = min(devices.earliest_hold(self._session), self._seen_upto)
        with self.session() as session:
            drop = "DELETE FROM erased WHERE seq <= ? AND replaced <= ? RETURNING manifest"
            gone = session.query(drop, hold, LIVE if urgent else devices.unknown_hold(session))
            # These were in use after the last run, whatever wait an earlier one began.
            used = list(self._names_below(root for (root,) in gone))
            session.query("DELETE FROM unneeded WHERE id = ANY(?)", used)
        held = self.rows.query("SELECT DISTINCT manifest FROM erased")
        promised = self.rows.query("SELECT id FROM promised")
        yield [EMPTY._replace(manifest=root) for (root,) in held] + [name for (name,) in promised]

    def newly_used(self) -> set[bytes]:
        after, self._seen_upto = self._seen_upto, head_of(self._session).seq
        return self._used_between(after, self._seen_upto)

    def _used_between(self, after: int, upto: int) -> set[bytes]:
        return self._names_below(root for (root,) in self.rows.query(_USED_BETWEEN, after, upto))

    def _names_below(self, roots: Iterable[bytes | None]) -> set[bytes]:
        pages: set[bytes] = set()  # Apart, since a chunk may have the same bytes as a page.
        walks = (runs_of(self._manifests, parse(root or b""), pages) for root in roots)
        used = {chunk for runs in walks for chunk, _, _ in runs}
        return used | pages

    def commit_unused(
        self, step: Callable[[Transaction, list[bytes]], object], names: list[bytes]
    ) -> None:
        with writing(self.server.pool, self.tenant) as tx:
            used = self._used_between(self._seen_upto, tx.head())
            promised = tx.query("SELECT id FROM promised WHERE id = ANY(?)", names)
            used.update(name for (name,) in promised)
            unused = [name for name in names if name not in used]
            before = _bytes_in(tx, unused)
            step(tx, unused)
            tx.charge(_bytes_in(tx, unused) - before)

    def spared(self, unnamed: Collection[PackId]) -> set[PackId]:
        """Of the packs with no row, those found since some device last proved its history.

        A crash leaves such packs. So does a database that lost its last commits, and then they
        hold the bytes of saves that devices will send again.
        """
        with self.session() as session:
            let_go = {pack for (pack,) in session.query("SELECT pack FROM stray")}
            found, now = [pack for pack in unnamed if pack not in let_go], time.time_ns()
            session.query("DELETE FROM orphan WHERE pack <> ALL(?::bytea[])", found)
            add = """INSERT INTO orphan (pack, since) SELECT unnest(?::bytea[]), ?::bigint
                ON CONFLICT (pack) DO UPDATE SET since = least(orphan.since, excluded.since)"""
            session.query(add, found, now)
            if (heard := devices.all_heard_at(session)) is None:
                return set()
            found_since = session.query("SELECT pack FROM orphan WHERE since > ?", heard)
        return {pack for (pack,) in found_since}

    def release_packs(self) -> None:
        """A replica that misses a pack resolves its chunks again, but a backup cannot."""
        backups.refresh(self.server, self.tenant)

    def confirm_owner(self) -> None:
        self.rows.query("SELECT 1")  # The lock lasts only as long as this connection.
        backups.confirm_owner(self.server, self.tenant)

    def remembered(self, chunk: ChunkId) -> None:
        return None

    def check_in(self, done: int = 0) -> None:
        """Nobody follows the work or calls it off."""


def _bytes_in(tx: Write, names: list[bytes]) -> int:
    return sum(locations.sizes_of(tx.session, names).values())


@contextmanager
def keeping(server: Server, tenant: UUID) -> Iterator[TenantKeeper]:
    """Of all the server's processes, one at a time keeps a tenant."""
    with server.pool.session(tenant) as session, scratch_folder() as outbox:
        if not session.query("SELECT pg_try_advisory_xact_lock(?)", tenant.int % 2**63)[0][0]:
            raise Busy
        yield TenantKeeper(server, tenant, session, outbox)


def problems_of(server: Server, tenant: UUID, *, data: bool = False) -> list[Problem]:
    with server.pool.session(tenant, steady=True) as session:
        rows, head = Rows(session), head_of(session)
        problems = check(rows, server.reader_of(tenant, rows), server.packs_of(tenant), data=data)
        if head.seq != rows.head():
            problems.append(Problem(f"The counter is at @{head.seq}, and not @{rows.head()}"))
        if head.used_bytes != (used := unique_bytes(session)):
            problems.append(Problem(f"The quota counts {head.used_bytes} bytes, and not {used}"))
        if wrong := listed.differences(session):
            cause = f"The web page lists {counted(wrong, 'name')} wrongly"
            problems.append(Problem(f"{cause}. `bvfs-server rebuild listing` mends this"))
    for fault in backups.faults(server, tenant) if data else ():
        problems.append(Problem(f"The backup is damaged: {fault}. `bvfs-server backup` mends this"))
    return problems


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
