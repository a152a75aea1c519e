"""A user's spaces."""

from fastapi import Response

from bvfs.protocol.space_names import prefix_of
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import TheVisit
from bvfs_server.services.sharing import spaces

router = page_router()


@router.get("/spaces")
def own_spaces(visit: TheVisit) -> Response:
    found = spaces.every(visit.server.pool, visit.caller)
    return visit.page("spaces.html", spaces=found, prefix_of=prefix_of)
