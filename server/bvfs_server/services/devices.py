"""The mounts of a tenant, and how far each has come."""

import time
from typing import NamedTuple
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.model.units import DAY, MINUTE
from bvfs.namespace.ages import Ages
from bvfs.sync import wire
from bvfs_server.db.pool import Pool
from bvfs_server.db.session import Session
from bvfs_server.errors import Forbidden, Invalid, NotFound
from bvfs_server.services import audit
from bvfs_server.services.callers import Caller, Role

ABSENCE = 30 * DAY  # After this long, nothing more is kept for a device's sake.


class Device(NamedTuple):
    name: str
    pushes: int
    reply: bytes | None


class Listed(NamedTuple):
    id: bytes
    name: str
    user: str
    cursor: int | None  # A guest is not told the tree's seqs.
    seen: int
    revoked: int | None


def register(session: Session, caller: Caller, device: bytes, name: str) -> Device:
    if len(device) != 16:
        raise Invalid("A device's id has 16 bytes")
    wire.check_device_name(name)
    if not session.one("SELECT 1 FROM device WHERE id = ?", device):
        audit.record(session, caller.email, "device.add", f"{UUID(bytes=device)}: {name}")
    sql = """INSERT INTO device (id, account, name, seen, holds) SELECT ?, ?, ?, ?, seq FROM head
        ON CONFLICT (id) DO UPDATE SET name = excluded.name, seen = excluded.seen"""
    session.query(sql, device, caller.account, name, time.time_ns())
    return require(session, caller, device)


def require(session: Session, caller: Caller, device: bytes) -> Device:
    sql = "SELECT account, revoked, name, pushes, reply FROM device WHERE id = ?"
    if not (row := session.one(sql, device)):
        raise NotFound("such device", "Mount again")
    account, revoked, *rest = row
    if account != caller.account:
        raise Forbidden("The device is another user's", "Use their token, or a new --vault")
    if revoked is not None:
        raise Forbidden("The device was revoked", "Mount again, with a new --vault")
    return Device(*rest)


def note_push(session: Session, device: bytes, number: int, reply: bytes) -> None:
    sql = "UPDATE device SET pushes = ?, reply = ?, seen = ? WHERE id = ?"
    session.query(sql, number, reply, time.time_ns(), device)


def note_pull(session: Session, device: bytes, cursor: int, holds: int) -> None:
    """A device that only waits costs a write a minute."""
    sql = """UPDATE device SET cursor = ?1, holds = ?2, seen = ?3
        WHERE id = ?4 AND (cursor <> ?1 OR holds <> ?2 OR seen < ?5)"""
    now = time.time_ns()
    session.query(sql, cursor, holds, now, device, now - MINUTE)


def _absent_since(session: Session) -> int:
    return Ages(Rows(session)).old_time(ABSENCE)


def earliest_hold(session: Session) -> int:
    """No device can still name what was erased up to this seq."""
    sql = """SELECT coalesce(min(holds), (SELECT seq FROM head)) FROM device
        WHERE revoked IS NULL AND seen > ?"""
    return int(session.query(sql, _absent_since(session))[0][0])


def holding_erased(session: Session) -> tuple[str, ...]:
    """The names of the devices that may still name something that was erased."""
    sql = """SELECT DISTINCT name FROM device WHERE revoked IS NULL AND seen > ?
        AND holds < (SELECT max(seq) FROM erased) ORDER BY name"""
    return tuple(name for (name,) in session.query(sql, _absent_since(session)))


def every(pool: Pool, caller: Caller) -> list[Listed]:
    """Owners and admins see all, and others their own. The last seen comes first."""
    sql = """SELECT d.id, name, email, cursor, seen, revoked FROM device d
        JOIN account a ON a.id = d.account WHERE ? = 1 OR a.id = ? ORDER BY seen DESC"""
    with pool.session(caller.tenant) as session:
        found = [Listed(*row) for row in session.query(sql, caller.has(Role.ADMIN), caller.account)]
    return [each._replace(cursor=None) for each in found] if caller.is_guest else found


def revoke(pool: Pool, caller: Caller, device: UUID) -> None:
    """It can no longer push or pull. Its user's token stays good."""
    sql = """UPDATE device SET revoked = coalesce(revoked, ?)
        WHERE id = ? AND (? = 1 OR account = ?) RETURNING name"""
    with pool.session(caller.tenant) as session:
        whose = caller.has(Role.ADMIN), caller.account
        if not (row := session.one(sql, time.time_ns(), device.bytes, *whose)):
            raise NotFound(f"device {device} that you may revoke", "See `bvfs devices`")
        forget_views(session)
        audit.record(session, caller.email, "device.revoke", f"{device}: {row[0]}")


def forget_views(session: Session) -> None:
    """What guests' devices were told is of no use once they are revoked."""
    revoked = "SELECT id FROM device WHERE revoked IS NOT NULL"
    session.query(f"DELETE FROM guest_row WHERE device IN ({revoked})")
