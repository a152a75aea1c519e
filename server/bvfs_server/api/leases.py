"""The calls of `bvfs.protocol.leases`, and their waits."""

from fastapi import Request, Response
from starlette.concurrency import run_in_threadpool

from bvfs.model.packing import to_bytes
from bvfs.protocol import leases, wire
from bvfs_server.api.context import TheCaller, TheServer
from bvfs_server.db.lease_news import DeviceWaiters
from bvfs_server.errors import Unauthenticated
from bvfs_server.services.accounts import tokens
from bvfs_server.services.leases import granting

_QUEUE_SECONDS = leases.PLACE_SECONDS / 3  # A waiter keeps its place, and sees a holder lapse.


def _packed(reply: object) -> Response:
    return Response(to_bytes(reply), media_type=wire.MEDIA_TYPE)


async def take(request: Request, server: TheServer, caller: TheCaller) -> Response:
    asked, taken = wire.read(leases.Take, await request.body()), None
    waiters: DeviceWaiters = request.app.state.leases
    async for _ in waiters.rounds((caller.tenant, asked.device), asked.wait, _QUEUE_SECONDS):
        if taken and await request.is_disconnected():
            break
        if taken:  # The wait may have outlasted its token.
            lapsed = await run_in_threadpool(tokens.lapsed, server.pool, [caller])
            if lapsed:
                raise Unauthenticated
        taken = await run_in_threadpool(granting.take, server, caller, asked)
        if taken.is_granted or (asked.is_try and taken.is_busy):
            break
    return _packed(taken)


async def keep(request: Request, server: TheServer, caller: TheCaller) -> Response:
    asked, kept = wire.read(leases.Keep, await request.body()), None
    waiters: DeviceWaiters = request.app.state.leases
    wait = min(asked.wait, granting.lease_seconds(server) / 3)
    async for _ in waiters.rounds((caller.tenant, asked.device), wait, wait):
        kept = await run_in_threadpool(granting.keep, server, caller, asked, is_first=kept is None)
        if kept.lost or set(kept.wanted).difference(asked.heard, asked.busy):
            break
    return _packed(kept)
