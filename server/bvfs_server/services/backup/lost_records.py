"""What the store's records still tell of administration that the database has lost."""

from collections.abc import Iterable

from bvfs_server.db.session import DbSession
from bvfs_server.db.writing import head_of
from bvfs_server.services.accounts import audit, grants

REVOCABLE = "token", "device", "share"
_LOST_ENTRIES = """SELECT * FROM jsonb_populate_recordset(NULL::audit, ?::jsonb) s
    WHERE NOT EXISTS (SELECT FROM audit a WHERE (a.time, a.id) = (s.time, s.id))"""


def lacks_entries(session: DbSession, page: str) -> bool:
    """The audit log only grows, so a database that lacks some of a stored page has gone back."""
    return bool(session.one(f"{_LOST_ENTRIES} LIMIT 1", page))


def add_entries(session: DbSession, page: str) -> None:
    session.query(f"INSERT INTO audit {_LOST_ENTRIES}", page)


def revoke_again(session: DbSession, pages: Iterable[tuple[str, str]]) -> None:
    """Nothing takes a revocation or a download back, so this is right whatever came since."""
    head_of(session, lock=True)
    for table, page in pages:
        stored = f"FROM jsonb_populate_recordset(NULL::{table}, ?::jsonb) s WHERE t.id = s.id"
        revoke = f"UPDATE {table} t SET revoked = s.revoked {stored}"
        session.query(f"{revoke} AND t.revoked IS NULL AND s.revoked IS NOT NULL", page)
        if table == "share":
            count = f"UPDATE share t SET downloads = s.downloads {stored}"
            session.query(f"{count} AND t.downloads < s.downloads", page)
    grants.revoke(session, audit.OPERATOR, "revoked IS NOT NULL")  # What was shared under them.
