"""Migrations, which only go forward: the files in migrations/, in the order of their names."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities
from bvfs.model.errors import BvfsError, NewerFormat
from bvfs.model.ids import LIVE
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.namespace.labels import inheritance
from bvfs_server.db import listed, roles
from bvfs_server.db.connections import DbConnection, DbSession, configure, connect, explaining

_LOCK = int.from_bytes(b"bvfs")
MIGRATIONS = sorted((files("bvfs_server.db") / "migrations").iterdir(), key=lambda file: file.name)
FORMAT = len(MIGRATIONS)

# Behind a pooler, the connection has whatever its last client set.
_AFRESH = """SET TRANSACTION ISOLATION LEVEL READ COMMITTED READ WRITE; SET LOCAL ROLE NONE;
    SET LOCAL search_path TO DEFAULT; SET LOCAL row_security = on; SET LOCAL bvfs.tenant = ''"""
# The owner's path with "$user" spelled out, which another role would read otherwise. The schema
# that has the tables comes first, so that new ones join them.
_FIX_PATH = """SELECT set_config('search_path', concat_ws(', ', string_agg(quote_ident(name), ', '
        ORDER BY to_regclass(quote_ident(name) || '.migration') IS NULL, place), 'pg_temp'), true)
    FROM unnest(current_schemas(false)) WITH ORDINALITY AS path (name, place)"""


class Layout(NamedTuple):
    """What a transaction must set to reach the tables, each as SQL."""

    role: str
    search_path: str


def migrate(url: str) -> int:
    """Run those that are missing, all or none, and count them. Safe to run twice at once."""
    with _as_owner(url) as connection:
        connection.execute("SELECT pg_advisory_xact_lock(%s)", (_LOCK,))
        connection.execute("CREATE TABLE IF NOT EXISTS migration (name text PRIMARY KEY)")
        missing = _missing(connection)
        roles.provide(connection)
        for file in missing:
            roles.run_script(connection, file.read_bytes())
            connection.execute("INSERT INTO migration VALUES (%s)", (file.name,))
        if connection.execute("SELECT FROM pg_proc WHERE proname = 'add_embeddings'").rowcount:
            connection.execute("CALL add_embeddings()")  # Each time: pgvector may have come since.
        roles.grant(connection)
        if any(file.name.endswith(("_share_nodes.sql", "_listed.sql")) for file in missing):
            # The owner may be a superuser, who would see the rows of all tenants at once.
            connection.execute(f"SET LOCAL ROLE {roles.name_of(connection)}")
            configure(connection)
            session = DbSession(connection)
            for (tenant,) in session.query("SELECT id::text FROM tenant"):
                session.query("SELECT set_config('bvfs.tenant', ?, true)", tenant)
                upgrade_rows(session)
            session.send()
    return len(missing)


def upgrade_rows(session: DbSession) -> None:
    """What SQL alone cannot do for a tenant of release 0.1.0. It does no harm to a later one."""
    activities.find_in_format_1(session)
    _group_guests_changes(session)
    _settle_shares(session)
    listed.rebuild(session)


def _group_guests_changes(session: DbSession) -> None:
    """A guest's view has a journal of its own, which the guest's mount migrates likewise."""
    views = """SELECT device FROM guest_view v WHERE NOT EXISTS (
        SELECT 1 FROM guest_row WHERE device = v.device AND kind = 'activity')"""
    told = "SELECT since, fields FROM guest_row WHERE device = ? AND kind = 'change' ORDER BY since"
    add = f"""INSERT INTO guest_row (device, kind, key, until, since, fields)
        VALUES (?, 'activity', ?, {LIVE}, ?, ?)"""
    for (device,) in session.query(views):
        journal = ((seq, *from_bytes(fields)[:3]) for seq, fields in session.query(told, device))
        found = activities.of_format_1(journal)
        rows = [(device, to_bytes([seq]), seq, to_bytes(fields)) for seq, *fields in found]
        session.executemany(add, rows)


def _settle_shares(session: DbSession) -> None:
    """Put each share of release 0.1.0 on the node that it shows, before the tree changes again.

    That release noted a save only when the share was used.
    """
    rows = Rows(session)
    for share, node in session.query("SELECT id, node FROM share WHERE NOT settled"):
        if (found := rows.find_node(node)) and not found.is_folder:
            node = inheritance.successor(rows, node, by_save=True)
        session.query("UPDATE share SET node = ?, settled = TRUE WHERE id = ?", node, share)


def require_ready(url: str) -> Layout:
    """Raise unless the tables are this release's, and the role is bound by their policies."""
    with _as_owner(url) as connection:
        if _missing(connection):
            cause = "The database lacks this release's tables"
            raise BvfsError(errno.ENOTSUP, cause, "Run `bvfs-server migrate`")
        if not roles.is_in_use(connection):
            cause = "The database was restored, copied or renamed, and has no role of its own yet"
            raise BvfsError(errno.ENOTSUP, cause, "Run `bvfs-server migrate`")
        roles.require_bound(connection)
        (path,) = connection.execute("SHOW search_path").fetchall()[0]
        return Layout(roles.name_of(connection), path)


@contextmanager
def _as_owner(url: str) -> Iterator[DbConnection]:
    with explaining(), connect(url) as connection, connection.transaction():
        connection.execute(_AFRESH)
        connection.execute(_FIX_PATH)
        yield connection


def _missing(connection: DbConnection) -> list[Traversable]:
    if connection.execute("SELECT WHERE to_regclass('migration') IS NULL").rowcount:
        return MIGRATIONS
    applied = {name for (name,) in connection.execute("SELECT name FROM migration")}
    if unknown := applied - {file.name for file in MIGRATIONS}:
        raise NewerFormat("The database", FORMAT + len(unknown), FORMAT)
    return [file for file in MIGRATIONS if file.name not in applied]
