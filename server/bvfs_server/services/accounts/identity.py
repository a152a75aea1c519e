"""From an account to a caller, by what Postgres says now."""

from uuid import UUID

from bvfs_server.db.session import DbSession
from bvfs_server.errors import Forbidden, Unauthenticated
from bvfs_server.services.accounts import grants
from bvfs_server.services.accounts.callers import Caller, Role

_MEMBER = """SELECT m.tenant_id, a.email, m.role, tenant.status FROM membership m
    JOIN account a ON a.id = m.account JOIN tenant ON tenant.id = m.tenant_id WHERE a.id = ?"""


def caller_of(session: DbSession, account: UUID) -> Caller:
    if not (row := session.one(_MEMBER, account)):
        raise Unauthenticated("The user is no longer in the tenant")
    tenant, email, role, status = row
    if status != "active":
        raise Forbidden(f"The tenant is {status}")
    held = grants.held_by(session, account) if role == Role.GUEST else ()
    return Caller(tenant, account, email, Role(role), held)
