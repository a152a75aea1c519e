"""The table of leases. Times are Postgres's, so that all API processes go by one clock."""

from collections.abc import Collection
from typing import NamedTuple

from bvfs_server.db import lease_news
from bvfs_server.db.connections import DbSession

_IN = "clock_timestamp() + make_interval(secs => ?)"
_HAS_LAPSED = "lapses <= clock_timestamp()"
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


def at(session: DbSession, path: bytes) -> list[Lease]:
    """In the order in which they were asked for."""
    return _where(session, _AT, path)


def of(session: DbSession, device: bytes) -> list[Lease]:
    return _where(session, "device = ?", device)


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
    sql = "DELETE FROM lease WHERE device = ? AND token = ANY(?::bytea[]) RETURNING path"
    _tell_waiters(session, [path for (path,) in session.query(sql, device, list(tokens))])


def end(session: DbSession, leases: Collection[Lease]) -> None:
    """Take these from their devices."""
    if leases:
        _end(session, _THESE, *_keys(leases))


def end_if_lapsed(session: DbSession, leases: Collection[Lease]) -> bool:
    """Whether all of them went. One that is renewed at this very moment stays."""
    return not leases or _end(session, f"{_THESE} AND {_HAS_LAPSED}", *_keys(leases)) == len(leases)


def end_all_of(session: DbSession, device: bytes) -> None:
    _end(session, "device = ?", device)


def end_all(session: DbSession) -> None:
    _end(session, "true")


def _end(session: DbSession, condition: str, *bindings: object) -> int:
    ended = session.query(f"DELETE FROM lease WHERE {condition} RETURNING device, path", *bindings)
    lease_news.tell(session, (device for device, _ in ended))
    _tell_waiters(session, [path for _, path in ended])
    return len(ended)


def _tell_waiters(session: DbSession, paths: list[bytes]) -> None:
    sql = "SELECT device FROM lease WHERE NOT is_granted AND path = ANY(?::bytea[])"
    if paths:
        lease_news.tell(session, (device for (device,) in session.query(sql, paths)))
