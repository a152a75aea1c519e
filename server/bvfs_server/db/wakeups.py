"""Hearing that a tenant's tree changed. A wake-up may be lost, so listeners also poll."""

import asyncio
import logging
from collections.abc import Callable
from uuid import UUID

import psycopg

from bvfs_server.db.connections import BACKEND, LINK_OPTIONS, is_direct
from bvfs_server.db.migrate import require_ready
from bvfs_server.db.pool import opening
from bvfs_server.db.writing import CHANGES_CHANNEL
from bvfs_server.errors import Unavailable

log = logging.getLogger(__name__)

_WATCH_SECONDS = 0.5

_Link = psycopg.AsyncConnection[tuple[object, ...]]
_Wake = Callable[[UUID], object]


async def listen(url: str, wake: _Wake, channel: str = CHANGES_CHANNEL) -> None:
    """Runs until it is cancelled, and outlasts Postgres."""
    while True:
        try:
            link = await psycopg.AsyncConnection.connect(url, **LINK_OPTIONS)  # type: ignore[arg-type]
            async with link:
                if is_direct(link, await (await link.execute(BACKEND)).fetchall()):
                    await link.execute(f"LISTEN {channel}")
                    async for notice in link.notifies():
                        wake(UUID(notice.payload))
                else:
                    await _watch_heads(url, link, wake)
        except (psycopg.OperationalError, Unavailable) as error:
            log.warning("Cannot listen for changes: %s", str(error).partition("\n")[0])
            await asyncio.sleep(1)


async def _watch_heads(url: str, link: _Link, wake: _Wake) -> None:
    """A pooler would hand what LISTEN hears to whichever client has the connection by then."""
    begin = opening(await asyncio.to_thread(require_ready, url), None, steady=True)
    known: set[tuple[object, ...]] = set()
    while True:
        cursor = await link.execute(f"{begin}; SELECT * FROM heads(); COMMIT")
        heads = set(await (await cursor.set_result(-2)).fetchall())
        for tenant, _ in heads - known:
            wake(UUID(str(tenant)))
        known = heads
        await asyncio.sleep(_WATCH_SECONDS)
