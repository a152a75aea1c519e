"""Keeping in the store all that Postgres holds of a tenant.

Its catalog goes as a vault's does, in checkpoints and segments. Its other rows go beside them.
"""

import errno
import json
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from uuid import UUID

from bvfs.catalog.replication import Batch
from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError, NewerFormat
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.upkeep.backup import reading, writing
from bvfs.upkeep.backup.archive import SPARE, Archive, BadObject, Head, Owner, RecordPlace
from bvfs.upkeep.backup.ownership import Displaced, LastBackup, Ownership
from bvfs_server.db import migrate, records
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Busy, Unavailable
from bvfs_server.services.accounts import audit, grants
from bvfs_server.services.server import CODING, Server

TENANTS = "tenants/"  # In the whole store: two empty objects for each tenant that has a backup.
_RECORDS = "records/"
_INDEX = f"{_RECORDS}index"
_LOCK = 1
_REVOCABLE = "token", "device", "share", "invitation", "departure"
_LOST_ENTRIES = """SELECT * FROM jsonb_populate_recordset(NULL::audit, ?::jsonb) s
    WHERE NOT EXISTS (SELECT FROM audit a WHERE (a.time, a.id) = (s.time, s.id))"""
_DEPART = """WITH stored AS (SELECT * FROM jsonb_populate_recordset(NULL::departure, ?::jsonb)),
    kept AS (INSERT INTO departure SELECT * FROM stored ON CONFLICT DO NOTHING)
    DELETE FROM membership WHERE enrolment IN (SELECT enrolment FROM stored)"""
_TURNS = threading.Semaphore(3)  # A backup takes three of the pool's connections.
_WAIT_SECONDS = 15


class _WentBack(Exception):
    """The database lacks records that the store has, though maybe no change of the tree."""


def archive_of(server: Server, tenant: UUID) -> Archive:
    return Archive(server.store_of(tenant), CODING)


def owner_of(tenant: UUID) -> Owner:
    return Owner(tenant.hex, "server")


def back_up(server: Server, tenant: UUID, *, thorough: bool = False) -> int:
    """Returns the seq that can now be recovered. If `thorough`, nothing stored is relied on."""
    with (
        _locked(server, tenant),
        _owning(server, tenant),
        server.pool.session(tenant, steady=True) as session,
    ):
        rows, epoch = Rows(session), head_of(session).epoch
        ownership = _ownership(server, tenant, session, epoch)
        listing, last = ownership.confirm()
        if _saved_epoch(session) not in (None, epoch):
            # An import has replaced the history that the stored segments build on.
            ownership.note(**LastBackup(ownership.standing.epoch + 1)._asdict())
            last = None
        if thorough:
            ownership.note(erasures=-1)
        _put_records(ownership.archive, session, thorough)
        moment = writing.capture(rows, {"epoch": epoch})
        is_stored = _is_stored(moment, ownership.standing, last)
        if not (is_stored and writing.is_whole(ownership, listing, last)):
            for key in _markers(tenant):
                server.store.put(key, b"")
            if not writing.back_up(ownership, rows, moment):
                raise Unavailable("The store", "an earlier backup reached it late")
        return moment.seq


def refresh(server: Server, tenant: UUID) -> None:
    """Return once no backup, even one under way, needs what the catalog has let go of."""
    with _locked(server, tenant) as session:
        if _saved_epoch(session) is None:
            return
    back_up(server, tenant)


def confirm_owner(server: Server, tenant: UUID) -> None:
    """Raise if the tenant was recovered into another database, whose packs this one cannot know."""
    with _locked(server, tenant) as session, _owning(server, tenant):
        epoch = _saved_epoch(session) or head_of(session).epoch
        _ownership(server, tenant, session, epoch).confirm()


def save_standing(session: DbSession, epoch: int, standing: LastBackup) -> None:
    sql = """INSERT INTO backup (epoch, standing) VALUES (?, ?) ON CONFLICT ON CONSTRAINT
        backup_pkey DO UPDATE SET epoch = excluded.epoch, standing = excluded.standing"""
    session.query(sql, epoch, to_bytes(standing))


def stored_records(archive: Archive, *tables: str) -> Iterator[tuple[str, str]]:
    """What `records.dump` last gave: all, or only for these tables."""
    keys = _indexed(archive)[1]
    return (_records_at(archive, key) for key in keys if not tables or _table_of(key) in tables)


def revoke_again(server: Server, tenant: UUID) -> None:
    """End the tokens, devices, shares, invitations and memberships that the store has as ended."""
    pages: list[tuple[str, str]] = []  # Read first, so that no writer waits for the store.
    archive = archive_of(server, tenant)
    with suppress(BadObject):
        pages += stored_records(archive, *_REVOCABLE)
    with suppress(BadObject):
        pages += (("share", _revocations(page)) for _, page in stored_records(archive, "audit"))
    with server.pool.session(tenant) as session:
        revoke_in(session, pages)


def _revocations(log: str) -> str:
    """A page of the audit log, as the shares that it revokes. It outlasts their own rows."""
    entries = (each for each in json.loads(log) if each["action"] == "share.revoke")
    return json.dumps([{"id": each["detail"], "revoked": each["time"]} for each in entries])


def _lacks_entries(session: DbSession, page: str) -> bool:
    """The audit log only grows, so a database that lacks some of a stored page has gone back."""
    return bool(session.one(f"{_LOST_ENTRIES} LIMIT 1", page))


def add_lost_entries(session: DbSession, page: str) -> None:
    session.query(f"INSERT INTO audit {_LOST_ENTRIES}", page)


def revoke_in(session: DbSession, pages: Iterable[tuple[str, str]]) -> None:
    """Nothing takes a revocation or a download back, so this is right whatever came since."""
    head_of(session, lock=True)
    for table, page in pages:
        if table == "departure":
            session.query(_DEPART, page)
            continue
        stored = f"FROM jsonb_populate_recordset(NULL::{table}, ?::jsonb) s WHERE t.id = s.id"
        revoke = f"UPDATE {table} t SET revoked = s.revoked {stored}"
        session.query(f"{revoke} AND t.revoked IS NULL AND s.revoked IS NOT NULL", page)
        if table == "share":
            count = f"UPDATE share t SET downloads = s.downloads {stored}"
            session.query(f"{count} AND t.downloads < s.downloads", page)
    grants.revoke(session, audit.OPERATOR, "revoked IS NOT NULL")  # What was shared under them.


def _records_at(archive: Archive, key: str) -> tuple[str, str]:
    (batch,) = archive.page(key)
    return batch.table, batch.rows[0][0]


def _table_of(key: str) -> str:
    return key.removeprefix(_RECORDS).partition("-")[0]


def faults(server: Server, tenant: UUID) -> list[str]:
    """Name each object of the tenant's backup that is damaged or missing."""
    with _locked(server, tenant) as session:
        standing = _ownership(server, tenant, session, 0).standing
        if not standing.number:
            return []
        archive = archive_of(server, tenant)
        found = reading.backup_faults(archive, RecordPlace(standing.epoch, standing.number))
        keys = [_INDEX]
        found += reading.faults_of(lambda: keys.extend(_indexed(archive)[1]))
        for key in keys:
            found += reading.faults_of(
                partial(archive.page, key), partial(archive.verify_spare, key)
            )
        marked = {each.key for each in server.store.list(f"{TENANTS}{tenant}")}
        lost = _markers(tenant)[: 2 if standing.format > 1 else 1]
        found += [BadObject(key, missing=True).cause for key in lost if key not in marked]
        return list(dict.fromkeys([*found, *archive.bypassed.values()]))


def _markers(tenant: UUID) -> list[str]:
    return [f"{TENANTS}{tenant}", f"{TENANTS}{tenant}{SPARE}"]


@contextmanager
def _locked(server: Server, tenant: UUID) -> Iterator[DbSession]:
    """Apart from the keeper's lock, so that no long upkeep holds up a backup."""
    with server.pool.session(tenant) as session:
        session.query("SELECT pg_advisory_xact_lock(?::int, ?::int)", _LOCK, tenant.int % 2**31)
        yield session


@contextmanager
def _owning(server: Server, tenant: UUID) -> Iterator[None]:
    try:
        yield
    except (Displaced, _WentBack):
        revoke_again(server, tenant)
        cause = "The store has a later state of the tenant than this database"
        next_step = (
            "Use the database that it was recovered into, or `recover` into an empty one. To go on "
            "with this one and drop that state, run `bvfs-server backup --take-over`"
        )
        raise BvfsError(errno.EROFS, cause, next_step) from None


def _saved_epoch(session: DbSession) -> int | None:
    return next((epoch for (epoch,) in session.query("SELECT epoch FROM backup")), None)


def _ownership(server: Server, tenant: UUID, session: DbSession, epoch: int) -> Ownership:
    def save(standing: LastBackup) -> None:
        with server.pool.session(tenant) as own:
            save_standing(own, epoch, standing)

    saved = session.one("SELECT standing FROM backup")
    standing = LastBackup(*from_bytes(saved[0])) if saved else LastBackup(epoch=1)
    archive = archive_of(server, tenant)
    return Ownership(archive, {"id": tenant.hex}, owner_of(tenant), standing, save)


def _is_stored(moment: writing.CommitEnd, standing: LastBackup, last: Head | None) -> bool:
    if last is None or writing.owes_checkpoint(standing, moment.erasures):
        return False
    return (last.seq, last.time, last.serial) == (moment.seq, moment.time, moment.serial)


def _put_records(archive: Archive, session: DbSession, thorough: bool) -> None:
    """A page is named by its hash, so only new ones are written. The index makes them count."""
    stored, keys, indexed = {found.key for found in archive.store.list(_RECORDS)}, [], None
    for table, page in records.dump(session):
        keys.append(f"{_RECORDS}{table}-{CODING.digest(page.encode()).hex()}")
        if thorough or not {keys[-1], keys[-1] + SPARE} <= stored:
            archive.put_page(keys[-1], [_batch(table, [page])])
    with suppress(BadObject):
        archive.verify_spare(_INDEX)
        indexed = _indexed(archive)
    for key in set(indexed[1] if indexed else ()) - set(keys):
        with suppress(BadObject):
            is_log = _table_of(key) == "audit"
            if is_log and _lacks_entries(session, _records_at(archive, key)[1]):
                raise _WentBack
    is_sound = _INDEX + SPARE in stored and _INDEX not in archive.bypassed
    if indexed != (migrate.FORMAT, keys) or not is_sound:
        archive.put_page(_INDEX, [_batch("format", [migrate.FORMAT]), _batch("index", keys)])
    kept = {_INDEX, *keys}
    for key in stored:
        if key.removesuffix(SPARE) not in kept:
            archive.store.delete(key)


def _batch(name: str, values: Iterable[object]) -> bytes:
    return to_bytes(Batch(name, ["value"], [(value,) for value in values]))


def _indexed(archive: Archive) -> tuple[int, list[str]]:
    """The format of the database that the pages came from, and their keys."""
    try:
        [(found,)], keys = (batch.rows for batch in archive.page(_INDEX)[:2])
    except ValueError:
        raise BadObject(_INDEX) from None
    if found > migrate.FORMAT:
        raise NewerFormat("The tenant's backup", found, migrate.FORMAT)
    return found, [key for (key,) in keys]


class NotStored(BvfsError):
    def __init__(self, why: str) -> None:
        cause = f"This has taken effect, but is not in the store, so a recovery may undo it: {why}"
        next_step = "Run `bvfs-server backup` once the fault is mended, or let the worker do so"
        super().__init__(errno.EREMOTEIO, cause, next_step)


def store_revocation(server: Server, *tenants: UUID) -> None:
    """Put into the store what took a right away, so that `recover` cannot give the right back.

    Call it after the commit, with no session open, and before the change is acknowledged.
    The whole backup is brought up to date, since shares name nodes and seqs of the catalog.
    """
    if not _TURNS.acquire(timeout=_WAIT_SECONDS):
        raise NotStored(Busy().cause)
    failure = None
    try:
        for tenant in tenants:
            try:
                refresh(server, tenant)
            except BvfsError as error:
                failure = error
    finally:
        _TURNS.release()
    if failure:
        raise NotStored(failure.cause) from failure
