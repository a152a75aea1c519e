"""Keeping every tenant's search index up to date: in Postgres, in OpenSearch, and its vectors.

Each is a worker of its own, so that a slow model or a silent OpenSearch holds up no other.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from uuid import UUID

from bvfs_server.db import search_index, wakeups
from bvfs_server.db.writing import CHANGES_CHANNEL
from bvfs_server.services.accounts import tenants
from bvfs_server.services.search import indexing, opensearch_mirror, semantic
from bvfs_server.services.server import Server
from bvfs_server.workers.lanes import lanes_of

_PAUSE_SECONDS = 1  # Changes in quick succession are taken together.
_SWEEP_SECONDS = 30  # What a lost wake-up costs.
_INDEXER_LANES = 4  # It reads from the tenants' own stores. The others have one model or service.

_Turn = Callable[[UUID], bool]
"""Some of the work for a tenant. Returns whether more is waiting."""


async def index(server: Server) -> None:
    places: dict[UUID, bytes] = {}
    grown: set[UUID] = set()  # They got contents that may lie before their place.

    def turn(tenant: UUID) -> bool:
        after = places.pop(tenant, b"")
        if indexing.follow(server, tenant) and after:
            grown.add(tenant)
        if following := indexing.read_some(server, tenant, after):
            places[tenant] = following
        elif tenant in grown:
            grown.remove(tenant)
        else:
            return False
        return True

    await _keep_up(server, "indexer", CHANGES_CHANNEL, turn, _INDEXER_LANES)


async def mirror(server: Server) -> None:
    if not server.opensearch:
        await asyncio.Event().wait()
    await _keep_up(
        server, "opensearch", search_index.CHANNEL, partial(opensearch_mirror.send_some, server)
    )


async def embed(server: Server) -> None:
    if not server.settings.model:
        await asyncio.Event().wait()
    await _keep_up(server, "embedder", search_index.CHANNEL, partial(semantic.embed_some, server))


async def _keep_up(server: Server, name: str, channel: str, turn: _Turn, width: int = 1) -> None:
    lanes = lanes_of(server, name, width, connections=1)
    due: dict[UUID, None] = {}
    behind: set[UUID] = set()
    hurry = asyncio.Event()

    def take(tenant: UUID) -> None:
        if turn(tenant):
            behind.add(tenant)

    def ended(tenant: UUID, _: object) -> None:
        if tenant in behind:
            behind.remove(tenant)
            due[tenant] = None
            hurry.set()

    listener = asyncio.create_task(
        wakeups.listen(server.settings.database_url, due.setdefault, channel)
    )
    try:
        while True:
            for known in await asyncio.to_thread(tenants.every, server.pool):
                due.setdefault(known.id)
            next_sweep = time.monotonic() + _SWEEP_SECONDS
            while time.monotonic() < next_sweep:
                hurry.clear()
                for tenant in [each for each in due if not lanes.under_way(name, each)]:
                    del due[tenant]
                    started = lanes.start(name, tenant, tenant, partial(take, tenant))
                    started.add_done_callback(partial(ended, tenant))
                with suppress(TimeoutError):
                    async with asyncio.timeout(_PAUSE_SECONDS):
                        await hurry.wait()
    finally:
        listener.cancel()
