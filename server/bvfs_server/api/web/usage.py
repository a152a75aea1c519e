"""How much of its quota a tenant uses, and who has changed how much."""

from fastapi import Response

from bvfs_server.api.web.visits import TheVisit, page_router
from bvfs_server.services.accounts import tenants
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.events import meter

_ROWS = 100

router = page_router()


@router.get("/usage")
def usage(visit: TheVisit) -> Response:
    visit.caller.require(Role.MEMBER)
    pool, tenant = visit.server.pool, visit.caller.tenant
    latest = meter.days(pool, tenant)[::-1][:_ROWS]
    return visit.page("usage.html", head=tenants.usage(pool, tenant), days=latest)
