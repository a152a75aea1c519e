"""The mounts of a tenant, and how far each has come."""

import os
import time
from collections.abc import Collection, Iterable
from typing import NamedTuple
from uuid import UUID

from blake3 import blake3

from bvfs.catalog.rows import Rows
from bvfs.model.ids import LIVE
from bvfs.model.units import DAY, HOUR, MINUTE
from bvfs.namespace.history.ages import Ages
from bvfs.namespace.history.change_times import Timeline
from bvfs.protocol import wire
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.errors import Forbidden, Invalid, NotFound, OutOfStep
from bvfs_server.services.accounts import audit
from bvfs_server.services.accounts.callers import Caller, Role

ABSENCE = 30 * DAY  # After this long, nothing more is kept for a device's sake.
_GUEST_RECEIPTS = 200  # For each device.
MEMBERS = b""  # As the viewer of a receipt.


class Device(NamedTuple):
    name: str
    pushes: int
    key: bytes
    account: UUID
    revoked: int | None
    cursor: int
    holds: int
    seen: int

    def has_noted(self, cursor: int, holds: int) -> bool:
        """A device that only waits costs a write a minute."""
        return (self.cursor, self.holds) == (cursor, holds) and self.seen >= time.time_ns() - MINUTE


class Listed(NamedTuple):
    id: bytes
    name: str
    user: str
    cursor: int | None  # A guest is not told the tree's seqs.
    seen: int
    revoked: int | None


def register(session: DbSession, caller: Caller, device: bytes, name: str) -> Device:
    if len(device) != 16:
        raise Invalid("A device's id has 16 bytes")
    wire.check_device_name(name)
    if not session.one("SELECT 1 FROM device WHERE id = ?", device):
        audit.record(session, caller.email, "device.add", f"{UUID(bytes=device)}: {name}")
    sql = """INSERT INTO device (id, account, name, seen, holds) SELECT ?, ?, ?, ?, seq FROM head
        ON CONFLICT (id) DO UPDATE SET name = excluded.name, seen = excluded.seen"""
    session.query(sql, device, caller.account, name, time.time_ns())
    return require(session, caller, device)


def find(session: DbSession, ids: Iterable[bytes]) -> dict[bytes, Device]:
    """Unknown ones are left out."""
    sql = f"SELECT id, {', '.join(Device._fields)} FROM device WHERE id = ANY(?)"
    return {row[0]: Device(*row[1:]) for row in session.query(sql, list(ids))}


def require(session: DbSession, caller: Caller, device: bytes) -> Device:
    return _callers(find(session, [device]).get(device), caller)


def _callers(found: Device | None, caller: Caller) -> Device:
    if found is None:
        raise NotFound("such device", "Mount again")
    if found.account != caller.account:
        raise Forbidden("The device is another user's", hint="Use their token, or a new --vault")
    if found.revoked is not None:
        raise Forbidden("The device was revoked", hint="Mount again, with a new --vault")
    return found


def require_key(session: DbSession, caller: Caller, device: bytes, key: bytes) -> Device:
    """For a push or a pull."""
    return keyed(find(session, [device]).get(device), caller, key)


def keyed(found: Device | None, caller: Caller, key: bytes) -> Device:
    """`require_key`, for what `find` gave."""
    is_lost = key and found is None
    if is_lost or (device := _callers(found, caller)).key != key:
        raise OutOfStep("The device has not greeted the server, or a copy of it has since")
    return device


def is_copy(session: DbSession, caller: Caller, hello: wire.Hello) -> bool:
    """Whether another folder with this id has greeted since this one did. It locks the device."""
    lock = "SELECT 1 FROM device WHERE id = ? FOR UPDATE"
    if not (hello.keys and session.one(lock, hello.device)):
        return False
    return require(session, caller, hello.device).key not in (b"", *hello.keys)


def greet(session: DbSession, caller: Caller, hello: wire.Hello) -> Device:
    """Register the device, give it its new key, and keep what its copies may need."""
    device = register(session, caller, hello.device, hello.name)
    if not hello.keys:
        return device
    session.query("UPDATE device SET key = ? WHERE id = ?", hello.keys[-1], hello.device)
    if hello.was_copied:
        expired = "DELETE FROM device WHERE copy_of IS NOT NULL AND seen <= ?"
        session.query(expired, _absent_since(session))
        add = """INSERT INTO device (id, account, name, seen, cursor, holds, copy_of)
            SELECT ?, account, name || ' (copy)', seen, cursor, holds, id FROM device WHERE id = ?
            ON CONFLICT DO NOTHING"""
        session.query(add, blake3(hello.device + hello.keys[-1]).digest(16), hello.device)
    if hello.origin:
        # Until its first pull, nobody knows what its work builds on.
        session.query("UPDATE device SET holds = 0 WHERE id = ?", hello.device)
        latest = (
            "SELECT id FROM device WHERE copy_of = ? AND account = ? ORDER BY seen DESC LIMIT 1"
        )
        session.query(f"DELETE FROM device WHERE id = ({latest})", hello.origin, caller.account)
    return device._replace(key=hello.keys[-1])


def note_push(session: DbSession, device: bytes, number: int, reply: bytes) -> None:
    sql = "UPDATE device SET pushes = ?, reply = ?, seen = ? WHERE id = ?"
    session.defer(sql, number, reply, time.time_ns(), device)


def last_reply(session: DbSession, device: bytes) -> bytes | None:
    [(reply,)] = session.query("SELECT reply FROM device WHERE id = ?", device)
    return reply and bytes(reply)


def note_pulls(session: DbSession, reached: dict[bytes, tuple[int, int]]) -> None:
    """Each device's cursor and hold. They go in order, so that two such calls cannot deadlock."""
    sql, now = "UPDATE device SET cursor = ?, holds = ?, seen = ? WHERE id = ?", time.time_ns()
    session.executemany(sql, [(*reached[device], now, device) for device in sorted(reached)])


def _absent_since(session: DbSession) -> int:
    return Ages(Rows(session)).old_time(ABSENCE)


def earliest_hold(session: DbSession) -> int:
    """No device can still name what was erased up to this seq."""
    sql = """SELECT coalesce(min(holds), (SELECT seq FROM head)) FROM device
        WHERE revoked IS NULL AND seen > ?"""
    return int(session.query(sql, _absent_since(session))[0][0])


def heard_by_all(session: DbSession) -> int:
    """Each member's device has pulled up to this seq, or has been left behind."""
    sql = """SELECT coalesce(min(cursor), (SELECT seq FROM head)) FROM device
        WHERE revoked IS NULL AND seen > ? AND id NOT IN (SELECT device FROM guest_view)"""
    return int(session.query(sql, _absent_since(session))[0][0])


def all_heard_at(session: DbSession) -> int | None:
    """Every device has proved its history since this time. None if there are no devices."""
    sql = "SELECT min(seen) FROM device WHERE revoked IS NULL AND seen > ?"
    [(seen,)] = session.query(sql, _absent_since(session))
    return None if seen is None else int(seen)


def unknown_hold(session: DbSession) -> int:
    """A restored image that nobody has told of may build on versions replaced since."""
    if all_heard_at(session) is None:
        return LIVE
    return Ages(Rows(session)).old_seq(ABSENCE)


def holds_for_unknown(session: DbSession) -> bool:
    sql = "SELECT 1 FROM erased WHERE replaced > ? LIMIT 1"
    return bool(session.one(sql, unknown_hold(session)))


def holding_erased(session: DbSession) -> tuple[str, ...]:
    """The names of the devices that may still name something that was erased."""
    sql = """SELECT DISTINCT name FROM device WHERE revoked IS NULL AND seen > ?
        AND holds < (SELECT max(seq) FROM erased) ORDER BY name"""
    return tuple(name for (name,) in session.query(sql, _absent_since(session)))


def every(pool: Pool, caller: Caller) -> list[Listed]:
    """Owners and admins see all, and others their own. The last seen comes first."""
    sql = """SELECT d.id, name, email, cursor, seen, revoked FROM device d
        JOIN account a ON a.id = d.account WHERE ? = 1 OR a.id = ? ORDER BY seen DESC"""
    whose = caller.has(Role.ADMIN), caller.account
    found = [Listed(*row) for row in pool.query(caller.tenant, sql, *whose)]
    return [each._replace(cursor=None) for each in found] if caller.is_guest else found


def revoke(pool: Pool, caller: Caller, device: UUID) -> str:
    """It can no longer push or pull. Its user's token stays good. Gives its name."""
    sql = """UPDATE device SET revoked = coalesce(revoked, ?)
        WHERE id = ? AND (? = 1 OR account = ?) RETURNING name"""
    with pool.session(caller.tenant) as session:
        whose = caller.has(Role.ADMIN), caller.account
        if not (row := session.one(sql, time.time_ns(), device.bytes, *whose)):
            raise NotFound(f"device {device} that you may revoke", hint="See `bvfs devices`")
        forget_views(session)
        audit.record(session, caller.email, "device.revoke", f"{device}: {row[0]}")
    return str(row[0])


def forget_views(session: DbSession) -> None:
    """What guests' devices were told is of no use once they are revoked."""
    revoked = "SELECT id FROM device WHERE revoked IS NOT NULL"
    for table in "guest_row", "guest_save":
        session.query(f"DELETE FROM {table} WHERE device IN ({revoked})")


def viewer_of(caller: Caller, device: bytes) -> bytes:
    """Members share the tree's receipts. Those would tell a guest of work outside its shares."""
    return device if caller.is_guest else MEMBERS


def issue_receipt(session: DbSession, viewer: bytes, seq: int) -> bytes:
    """Proof that the database still has all that is committed so far, and this transaction.

    A receipt is random, and is committed no earlier than what it stands for. Postgres can only lose
    its last commits, so while the receipt is there, so is all before it. It needs no journal.
    """
    add = "INSERT INTO receipt (id, viewer, epoch, seq) SELECT ?, ?, epoch, ? FROM head"
    session.defer(add, receipt := os.urandom(16), viewer, seq)
    return receipt


def find_receipt(session: DbSession, viewer: bytes, seq: int) -> bytes:
    """For the viewer's history up to this seq. It is empty if there is none yet."""
    sql = """SELECT id FROM receipt
        WHERE viewer = ? AND seq = ? AND epoch = (SELECT epoch FROM head) LIMIT 1"""
    found = session.one(sql, viewer, seq)
    return bytes(found[0]) if found else b""


def drop_old_receipts(session: DbSession) -> None:
    """The last one that each device was given stays, however long the device is away."""
    rows, head = Rows(session), Rows(session).head()
    sql = """SELECT cursor, seen FROM device
        WHERE revoked IS NULL AND id NOT IN (SELECT device FROM guest_view)"""
    found, timeline = session.query(sql), Timeline(rows)
    # A time may lie within a forgotten range, so the span goes on to the next known change.
    ends = (rows.change(min(timeline.seq_at(seen + HOUR) + 1, head)).seq for _, seen in found)
    drop = """DELETE FROM receipt r WHERE viewer = ? AND seq < ? AND NOT EXISTS (
        SELECT FROM unnest(?::bigint[], ?::bigint[]) held (first, last)
        WHERE r.seq >= first AND r.seq <= last)"""
    old = Ages(rows).old_seq(ABSENCE)
    session.defer(drop, MEMBERS, old, [cursor for cursor, _ in found], list(ends))
    drop = """DELETE FROM receipt WHERE id IN (SELECT id FROM (
            SELECT id, viewer, rank() OVER (PARTITION BY viewer ORDER BY epoch DESC, seq DESC)
            FROM receipt WHERE viewer <> ?) ranked
        WHERE rank > ? OR viewer IN (SELECT id FROM device WHERE revoked IS NOT NULL))"""
    session.defer(drop, MEMBERS, _GUEST_RECEIPTS)


def known_receipts(session: DbSession, receipts: Iterable[bytes]) -> tuple[bytes, ...]:
    found = session.query("SELECT id FROM receipt WHERE id = ANY(?::bytea[])", list(receipts))
    return tuple(receipt for (receipt,) in found)


def require_receipt(session: DbSession, receipt: bytes) -> None:
    require_known(receipt, known_receipts(session, [receipt]))


def require_known(receipt: bytes, known: Collection[bytes]) -> None:
    if receipt and receipt not in known:
        raise OutOfStep("The server has lost changes that this mount has seen")
