"""The quota, and what takes it."""

from fastapi import Response

from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheRef, TheVisit
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import tenants
from bvfs_server.services.events import meter
from bvfs_server.services.files import breakdown

_DAYS_ROWS = 100

router = page_router()


@router.get("/usage")
@router.get("/usage/{path:path}")
def usage(visit: TheVisit, ref: TheRef) -> Response:
    pool, tenant = visit.server.pool, visit.caller.tenant
    counted = breakdown.of_space(visit.server, visit.caller)
    with pool.session(tenant) as session:
        config = tenant_config.read(session)
    return visit.page_about(
        ref.path,
        "usage.html",
        head=tenants.usage(pool, tenant),
        counted=counted,
        inside=counted.folders.get(b"/" + ref.path, []) if counted else [],
        config=config,
        days=[] if ref.path else meter.days(pool, tenant)[::-1][:_DAYS_ROWS],
    )
