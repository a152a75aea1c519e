"""The role that a database's queries run under. Roles span a cluster, so each has its own."""

import errno
import re
from importlib.resources import files

from psycopg.errors import InsufficientPrivilege

from bvfs.model.errors import BvfsError
from bvfs_server.db.connections import DbConnection

# A database that is made again under an old name, or restored under an old oid, is another.
_NAME = """SELECT 'bvfs_app_' || left(encode(sha256(textsend(oid || datname::text)), 'hex'), 12)
    FROM pg_database WHERE datname = current_database()"""
_OWNER = "SELECT relowner::regrole::text FROM pg_class WHERE oid = 'migration'::regclass"
_IN_USE = """SELECT FROM pg_class, aclexplode(relacl)
    WHERE oid = 'migration'::regclass AND grantee = to_regrole(%s)"""
_STRANGERS = """SELECT member::regrole::text FROM pg_auth_members
    WHERE roleid = %s::regrole AND NOT pg_has_role(member, %s::regrole, 'MEMBER')"""
_BYPASSES = """SELECT FROM pg_roles WHERE rolname = %s
    AND (rolsuper OR rolbypassrls OR pg_has_role(oid, 'pg_database_owner', 'USAGE'))"""
_PRIVILEGES = files("bvfs_server.db") / "privileges.sql"


def name_of(connection: DbConnection) -> str:
    """It needs no quotes."""
    return str(connection.execute(_NAME).fetchall()[0][0])


def run_script(connection: DbConnection, script: bytes) -> None:
    """In a script, `bvfs_app` stands for this database's role."""
    connection.execute(re.sub(rb"\bbvfs_app\b", name_of(connection).encode(), script))


def provide(connection: DbConnection) -> None:
    """Make the role, and let the tables' owner take it."""
    role, (owner,) = name_of(connection), connection.execute(_OWNER).fetchall()[0]
    steps = []
    if connection.execute("SELECT WHERE to_regrole(%s) IS NULL", [role]).rowcount:
        steps.append(f"CREATE ROLE {role}")
    elif not is_in_use(connection):
        for (stranger,) in connection.execute(_STRANGERS, [role, owner]):
            cause = f"The role {role} is meant for this database alone, but {stranger} has it"
            raise BvfsError(errno.EPERM, cause, f"Run `REVOKE {role} FROM {stranger}`")
    has_it = "SELECT WHERE pg_has_role(%s::regrole, %s, 'USAGE')"
    if steps or not connection.execute(has_it, [owner, role]).rowcount:
        steps.append(f"GRANT {role} TO {owner}")  # Postgres has quoted the owner.
    try:
        for step in steps:
            connection.execute(step)
    except InsufficientPrivilege as error:
        cause = f"The database needs a role of its own, and {owner} may not make or take it"
        next_step = f"Have an administrator run `{'; '.join(steps)}`, and migrate again"
        raise BvfsError(errno.EPERM, cause, next_step) from error


def grant(connection: DbConnection) -> None:
    """Give the role its rights, and take away those of any that the database had before."""
    run_script(connection, _PRIVILEGES.read_bytes())


def is_in_use(connection: DbConnection) -> bool:
    return bool(connection.execute(_IN_USE, [name_of(connection)]).rowcount)


def require_bound(connection: DbConnection) -> None:
    if connection.execute(_BYPASSES, [role := name_of(connection)]).rowcount:
        cause = f"The role {role} can bypass row-level security"
        next_step = f"Run `ALTER ROLE {role} NOSUPERUSER NOBYPASSRLS`, and grant it no other role"
        raise BvfsError(errno.EPERM, cause, next_step)
