"""Bringing a tenant back from the store, into a database that lacks it or its last commits."""

import errno
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple
from uuid import UUID

import psycopg

from bvfs.catalog import replication
from bvfs.catalog.sqlite import schema
from bvfs.content.pack import stored_packs
from bvfs.model.errors import BvfsError, NewerFormat
from bvfs.model.ids import PackId
from bvfs.model.records import PackState
from bvfs.upkeep.backup import ownership, reading
from bvfs.upkeep.backup.archive import SPARE, Archive, BadObject, Head
from bvfs.upkeep.rebuilding import rebuild_locations
from bvfs_server.db import migrate, organisations, records, sites
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import head_of, unique_bytes, writing_in
from bvfs_server.errors import Busy, Unavailable
from bvfs_server.services.accounts import audit, devices, tenants, users
from bvfs_server.services.backup import backups
from bvfs_server.services.events import consumers, webhooks
from bvfs_server.services.guests import guest_views
from bvfs_server.services.server import CODING, Server
from bvfs_server.services.upkeep.keeper import keeping

_TRIES, _PAUSE_SECONDS = 100, 0.2


class RecoveredTenant(NamedTuple):
    tenant: str
    seq: int
    time: int
    packs: int
    damage: list[str]


def backed_up(server: Server) -> list[UUID]:
    """First spaces come first, since the others need them."""
    keys = {found.key.removesuffix(SPARE) for found in server.store.list(backups.TENANTS)}
    found = sorted(UUID(key.removeprefix(backups.TENANTS)) for key in keys)
    return sorted(found, key=partial(_is_later_space, server))


def _is_later_space(server: Server, tenant: UUID) -> bool:
    with suppress(BvfsError):  # Recovering it will say what is wrong.
        for _, page in backups.stored_records(backups.archive_of(server, tenant), "tenant"):
            return json.loads(page)[0].get("organisation") not in (None, str(tenant))
    return False


def recover(server: Server, tenant: UUID, *, despite_damage: bool = False) -> RecoveredTenant:
    """All of the tenant or none. Any other database that has it can no longer delete its packs."""
    archive = backups.archive_of(server, tenant)
    with server.pool.session(tenant) as session:
        _load_records(session, archive)
        tenants.add_counters(session)
        fetched = reading.fetch(archive, partial(_empty_catalog, session))
        if not despite_damage:
            reading.require_latest(fetched)
        head, damage, _ = fetched
        assert head
        replication.resume_counters(session)
        session.query("CALL analyze_grown_tables()")
        migrate.upgrade_rows(session)
        _begin_epoch(session, head)
        users.rejoin(session)
        standing = _take_store(archive, tenant)
        backups.save_standing(session, head_of(session).epoch, standing)
        packs, faults = _index_packs(server, tenant, session)
        audit.record(session, audit.OPERATOR, "tenant.recover", f"at @{head.seq}")
        [(name,)] = session.query("SELECT name FROM tenant WHERE id = ?", tenant)
    _go_on(server, tenant)
    return RecoveredTenant(name, head.seq, head.time, packs, damage + faults)


def adopt_packs(server: Server, tenant: UUID) -> None:
    """Find the bytes that the lost commits named, before a device sends their changes again."""
    for _ in range(_TRIES):  # Devices come back all at once, and must not fill the pool.
        with suppress(Busy), keeping(server, tenant), server.pool.session(tenant) as session:
            _index_packs(server, tenant, session, only_new=True)
            return
        time.sleep(_PAUSE_SECONDS)
    raise Unavailable("The store", "upkeep is at work on it")


def take_over(server: Server, tenant: UUID) -> int:
    """Replace a backup that is ahead of the database. Returns the new one's seq."""
    archive = backups.archive_of(server, tenant)
    backups.revoke_again(server, tenant)
    with keeping(server, tenant), server.pool.session(tenant) as session:
        standing = _take_store(archive, tenant)
        _index_packs(server, tenant, session, only_new=True)
        backups.save_standing(session, (head := head_of(session)).epoch, standing)
        with suppress(BadObject):  # The log tells the operator what else to do again.
            for _, page in backups.stored_records(archive, "audit"):
                backups.add_lost_entries(session, page)
        audit.record(session, audit.OPERATOR, "tenant.take_over", f"at @{head.seq}")
    return _go_on(server, tenant)


def kept_of(session: DbSession, epoch: int) -> int:
    """The seq up to which the history of an epoch is the tenant's."""
    sql = """SELECT seq FROM head WHERE epoch = ?1
        UNION ALL SELECT kept FROM past_epoch WHERE epoch = ?1"""
    return next((seq for (seq,) in session.query(sql, epoch)), 0)


def _load_records(session: DbSession, archive: Archive) -> None:
    try:
        for table, page in records.upgraded(backups.stored_records(archive)):
            records.load(session, table, page)
    except psycopg.errors.ForeignKeyViolation as error:
        cause = "This is a space of an organisation that the database lacks"
        raise BvfsError(errno.ENOENT, cause, "Recover its first space before it") from error
    except psycopg.IntegrityError as error:
        cause = f"The database has another {error.diag.table_name} of the same name"
        raise BvfsError(errno.EEXIST, cause, "Recover into an empty database") from error
    except (ValueError, psycopg.errors.UndefinedColumn) as error:
        cause = "The backup has tables or columns that this release lacks"
        raise BvfsError(errno.ENOTSUP, cause, "Upgrade bvfs-server") from error


@contextmanager
def _empty_catalog(session: DbSession, version: int) -> Iterator[DbSession]:
    if version > len(schema.MIGRATIONS):
        raise NewerFormat("The backup", version, len(schema.MIGRATIONS))
    for table in replication.TABLES:
        session.query(f"DELETE FROM {table}")
    yield session


def _begin_epoch(session: DbSession, head: Head) -> None:
    """The clock numbers it, since mounts may have seen epochs that no backup knows of."""
    ended = "INSERT INTO past_epoch (epoch, kept) VALUES (?, ?) ON CONFLICT DO NOTHING"
    session.query(ended, head.config["epoch"], head.seq)
    session.query("UPDATE past_epoch SET kept = least(kept, ?)", head.seq)
    begin = "UPDATE head SET seq = ?, epoch = greatest(epoch + 1, ?)"
    session.query(begin, head.seq, time.time_ns())
    rewind = "UPDATE device SET cursor = least(cursor, ?1), holds = least(holds, ?1)"
    session.query(rewind, head.seq)
    webhooks.rewind(session, head.seq)
    guest_views.end_epoch(session, head.config["epoch"], head.seq)


def _find_copies(server: Server, tenant: UUID, session: DbSession) -> None:
    """Every copy counts, until the `tiering` worker has applied the rules again."""
    found: dict[PackId, list[sites.Site]] = {}
    for site in sites.every(session):
        for pack in stored_packs(server.store_of(tenant, site)):
            found.setdefault(pack, []).append(site)
    for pack, copies in found.items():
        if copies != [sites.HOME]:
            sites.mark_staying(session, pack, copies)


def _index_packs(
    server: Server, tenant: UUID, session: DbSession, *, only_new: bool = False
) -> tuple[int, list[str]]:
    """Give rows to the store's packs. With `only_new`, uploads may be under way."""
    if not only_new:
        session.query("DELETE FROM pack WHERE state = ?", PackState.WRITING.value)
    known = [pack for (pack,) in session.query("SELECT id FROM pack")]
    _find_copies(server, tenant, session)
    store = server.packs_in(tenant, session).store
    with writing_in(session) as tx:
        rebuilt = rebuild_locations(tx, lambda step: step(tx), store, CODING, only_new=only_new)
        tx.used_bytes = unique_bytes(session)
        organisations.count_as_used(session, tx.used_bytes)
    # Packs that came after the backup hold the bytes of the saves that mounts will send again.
    keep = """INSERT INTO promised (id, since)
        SELECT DISTINCT id, ?::bigint FROM chunk WHERE pack <> ALL(?::bytea[])
        ON CONFLICT (id) DO UPDATE SET since = excluded.since"""
    session.query(keep, time.time_ns() + devices.ABSENCE, known)
    return rebuilt.packs, rebuilt.damage


def _take_store(archive: Archive, tenant: UUID) -> ownership.LastBackup:
    """Before the packs are listed, or another database's `gc` could take one that was found."""
    standing = ownership.LastBackup(ownership.next_epoch(archive))
    ownership.take_epoch(archive, backups.owner_of(tenant), standing.epoch)
    return standing


def _go_on(server: Server, tenant: UUID) -> int:
    seq = backups.back_up(server, tenant, thorough=True)
    consumers.rebuild(server, tenant, list(consumers.CONSUMERS))
    return seq
