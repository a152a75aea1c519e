"""The table of leases. Times are Postgres's, so that all API processes go by one clock."""

from collections.abc import Collection
from typing import NamedTuple
from uuid import UUID
from zlib import crc32

from bvfs_server.db import lease_news
from bvfs_server.db.connections import DbSession

_LOCKS = 64  # For all paths of a tenant, since Postgres has room for only so many.
_IN = "clock_timestamp() + make_interval(secs => ?)"
_HAS_LAPSED = """(lapses <= clock_timestamp()
    OR (SELECT revoked FROM device d WHERE d.id = lease.device) IS NOT NULL)"""
_AT = "sha256(path) = sha256(?)"
_THESE = "(device, token) IN (SELECT * FROM unnest(?::bytea[], ?::bytea[]))"


class Lease(NamedTuple):
    """Held, or waited for."""

    device: bytes
    token: bytes
    path: bytes
    is_exclusive: bool
    is_group: bool
    is_granted: bool = False
    is_wanted: bool = False
    is_busy: bool = False
    has_lapsed: bool = False

    def clashes(self, other: "Lease") -> bool:
        """Given that both are on one path."""
        return self.device != other.device and (self.is_exclusive or other.is_exclusive)


_COLUMNS = ", ".join((*Lease._fields[:-1], _HAS_LAPSED))


def _where(session: DbSession, condition: str, *bindings: object) -> list[Lease]:
    sql = f"SELECT {_COLUMNS} FROM lease WHERE {condition} ORDER BY asked, token"
    return [Lease(*row) for row in session.query(sql, *bindings)]


def _keys(leases: Collection[Lease]) -> tuple[list[bytes], list[bytes]]:
    return [each.device for each in leases], [each.token for each in leases]


def lock(session: DbSession, paths: Collection[bytes]) -> None:
    """Take turns at their queues. Otherwise one who leaves could miss one who is just arriving."""
    sql = (
        "SELECT pg_advisory_xact_lock(hashtext(current_tenant()::text), n) FROM unnest(?::int[]) n"
    )
    session.query(sql, sorted({crc32(path) % _LOCKS for path in paths}))


def at(session: DbSession, path: bytes) -> list[Lease]:
    """In the order in which they were asked for."""
    return _where(session, _AT, path)


def of(session: DbSession, device: bytes) -> list[Lease]:
    return _where(session, "device = ?", device)


def on_groups(session: DbSession, but_of: bytes) -> list[Lease]:
    return _where(session, "is_granted AND is_group AND device <> ?", but_of)


def below(session: DbSession, folder: bytes) -> list[Lease]:
    return _where(session, "position(? IN path) = 1", folder + b"/")


def count_of(session: DbSession, device: bytes) -> int:
    return int(session.query("SELECT count(*) FROM lease WHERE device = ?", device)[0][0])


def find(session: DbSession, device: bytes, token: bytes) -> Lease | None:
    return next(iter(_where(session, "device = ? AND token = ?", device, token)), None)


def add(session: DbSession, lease: Lease, seconds: float) -> None:
    sql = f"""INSERT INTO lease (device, token, path, is_exclusive, is_group, lapses)
        VALUES (?, ?, ?, ? = 1, ? = 1, {_IN}) ON CONFLICT DO NOTHING"""
    session.query(sql, *lease[:5], seconds)


def keep_place(session: DbSession, lease: Lease, seconds: float) -> None:
    sql = f"UPDATE lease SET lapses = {_IN} WHERE device = ? AND token = ? AND NOT is_granted"
    session.query(sql, seconds, lease.device, lease.token)


def grant(session: DbSession, lease: Lease, seconds: float, is_wanted: bool) -> bool:
    """False if it was given up meanwhile."""
    sql = f"""UPDATE lease SET lapses = {_IN}, is_granted = true, is_wanted = is_wanted OR ? = 1
        WHERE device = ? AND token = ? RETURNING 1"""
    return bool(session.query(sql, seconds, is_wanted, lease.device, lease.token))


def renew(session: DbSession, device: bytes, tokens: Collection[bytes], seconds: float) -> None:
    sql = f"""UPDATE lease SET lapses = {_IN}
        WHERE device = ? AND token = ANY(?::bytea[]) AND is_granted"""
    session.query(sql, seconds, device, list(tokens))


def want(session: DbSession, leases: Collection[Lease]) -> None:
    """Ask their holders to give these up."""
    if new := [each for each in leases if each.is_granted and not each.is_wanted]:
        session.query(f"UPDATE lease SET is_wanted = true WHERE {_THESE}", *_keys(new))
        lease_news.tell(session, (each.device for each in new))


def note_busy(session: DbSession, leases: Collection[Lease], is_busy: bool) -> None:
    if leases:
        session.query(f"UPDATE lease SET is_busy = ? = 1 WHERE {_THESE}", is_busy, *_keys(leases))
        _tell_waiters(session, [each.path for each in leases])


def release(session: DbSession, device: bytes, tokens: Collection[bytes]) -> None:
    these, bindings = "lease WHERE device = ? AND token = ANY(?::bytea[])", (device, list(tokens))
    paths = [path for (path,) in session.query(f"SELECT path FROM {these}", *bindings)]
    lock(session, paths)
    session.query(f"DELETE FROM {these}", *bindings)
    _tell_waiters(session, paths)


def move(session: DbSession, leases: Collection[Lease]) -> None:
    """Give them these paths. A lease that is in the way there was on nothing, and ends."""
    sql = "UPDATE lease SET path = ? WHERE device = ? AND token = ?"
    if leases:
        session.executemany(sql, [(each.path, each.device, each.token) for each in leases])
    for each in leases:
        there = at(session, each.path) if each.is_granted else []
        end(session, [other for other in there if other.is_granted and other.clashes(each)])


def end(session: DbSession, leases: Collection[Lease]) -> None:
    """Take these from their devices."""
    if leases:
        _end(session, _THESE, *_keys(leases))


def end_of_user(session: DbSession, account: UUID) -> None:
    _end(session, "device IN (SELECT id FROM device WHERE account = ?)", account)


def pass_on(session: DbSession, leases: Collection[Lease]) -> bool:
    """End them if all have lapsed. Whether they went: one that is being renewed stays."""
    if not all(each.has_lapsed for each in leases):
        return False
    return not leases or _end(session, f"{_THESE} AND {_HAS_LAPSED}", *_keys(leases)) == len(leases)


def end_abandoned(session: DbSession, seconds: float) -> None:
    """Those that lapsed so long ago."""
    _end(session, f"lapses < {_IN}", -seconds)


def _end(session: DbSession, condition: str, *bindings: object) -> int:
    ended = session.query(f"DELETE FROM lease WHERE {condition} RETURNING device, path", *bindings)
    lease_news.tell(session, (device for device, _ in ended))
    _tell_waiters(session, [path for _, path in ended])
    return len(ended)


def _tell_waiters(session: DbSession, paths: list[bytes]) -> None:
    sql = "SELECT device FROM lease WHERE NOT is_granted AND path = ANY(?::bytea[])"
    if paths:
        lease_news.tell(session, (device for (device,) in session.query(sql, paths)))
