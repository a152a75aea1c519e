"""A later space of a test's tenant."""

from dataclasses import replace

from bvfs_server.services.accounts import tokens
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.sharing import spaces


def new_space(tenant, name="design", token=None):
    """As a `Tenant`, whose owner is the holder of `token`. Its address is `url_of(api, space)`."""
    pool, token = tenant.server.pool, token or tenant.token
    made = spaces.create(pool, tokens.authenticate(pool, token), name)
    caller = tokens.authenticate(pool, token, name)
    return replace(tenant, id=made.id, name=f"{tenant.name}/{name}", token=token, caller=caller)


def url_of(api, space):
    return f"{api.url}/spaces/{space.caller.space}"


def let_in(space, email, role=Role.MEMBER):
    spaces.add(space.server, space.caller, space.caller.space, email, role)


def put_out(space, email):
    spaces.remove(space.server, space.caller, space.caller.space, email)


def make_released(tenant, token):
    """Make it a token of release 0.1.0."""
    sql = "UPDATE token SET all_spaces = DEFAULT WHERE hash = sha256(?)"
    tenant.server.pool.query(tenant.id, sql, token.encode())
