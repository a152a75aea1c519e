"""How much of its quota a tenant uses."""

from fastapi import Response

from bvfs_server.api.web.visits import TheVisit, page_router
from bvfs_server.services import tenants
from bvfs_server.services.callers import Role

router = page_router()


@router.get("/usage")
def usage(visit: TheVisit) -> Response:
    visit.caller.require(Role.MEMBER)
    return visit.page("usage.html", head=tenants.usage(visit.server.pool, visit.caller.tenant))
