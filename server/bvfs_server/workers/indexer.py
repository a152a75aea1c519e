"""Keeping every tenant's search index up to date."""

import asyncio
import logging
import time
from uuid import UUID

from bvfs.model.errors import BvfsError
from bvfs_server.db import wakeups
from bvfs_server.services import indexing, tenants
from bvfs_server.services.server import Server

log = logging.getLogger(__name__)

_PAUSE_SECONDS = 1  # Changes in quick succession are taken together.
_SWEEP_SECONDS = 30  # What a lost wake-up costs.


async def index(server: Server) -> None:
    due: dict[UUID, bytes] = {}  # Where each goes on. In turn, so that none holds up the others.
    listener = asyncio.create_task(
        wakeups.listen(server.settings.database_url, lambda tenant: due.setdefault(tenant, b""))
    )
    try:
        while True:
            for tenant in await asyncio.to_thread(tenants.every, server.pool):
                due.setdefault(tenant.id, b"")
            next_sweep = time.monotonic() + _SWEEP_SECONDS
            while time.monotonic() < next_sweep:
                await _take_turns(server, due)
    finally:
        listener.cancel()


async def _take_turns(server: Server, due: dict[UUID, bytes]) -> None:
    is_behind = False
    for tenant in list(due):
        after = due.pop(tenant)
        try:
            await asyncio.to_thread(indexing.follow, server, tenant)
            following = await asyncio.to_thread(indexing.read_some, server, tenant, after)
        except BvfsError as error:  # The next sweep tries again.
            log.warning("Cannot index tenant %s: %s", tenant, error)
            continue
        if following or after:  # Once more from the start, for what came in meanwhile.
            due[tenant], is_behind = following, is_behind or bool(following)
    if not is_behind:
        await asyncio.sleep(_PAUSE_SECONDS)
