"""The news of a lease reaches the calls of its devices."""

import asyncio
from uuid import uuid4

from bvfs_server.db import lease_news


def test_only_the_device_that_is_told_is_woken(server, tenant):
    async def run():
        waiters, keys = lease_news.DeviceWaiters(), [(tenant.id, b"a"), (tenant.id, b"b")]
        start = waiters.next_change(keys[0])
        url = server.settings.database_url
        listener = asyncio.create_task(lease_news.listen(url, server.pool, waiters))
        async with asyncio.timeout(30):
            await start.wait()  # It cannot know what it missed.
            told, *others = map(waiters.next_change, [*keys, (uuid4(), b"a")])
            with tenant.session() as session:
                lease_news.tell(session, [b"a"])
            await told.wait()
        assert not any(each.is_set() for each in others)
        listener.cancel()

    asyncio.run(run())
