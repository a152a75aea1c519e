"""The HTTP application, and serving it."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version
from uuid import UUID

import uvicorn
from fastapi import FastAPI, Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bvfs_server.api import assets, downloads, failures, links, monitoring, objects, sync, web
from bvfs_server.api.bodies import BodyLimit
from bvfs_server.api.context import origin_of
from bvfs_server.api.polls import Polls
from bvfs_server.api.rest import (
    accounts,
    activities,
    chats,
    labels,
    locks,
    nodes,
    people,
    search,
    shares,
    snapshots,
    spaces,
    tus,
    uploads,
)
from bvfs_server.api.spaces import SpacePrefix
from bvfs_server.db import lease_news, wakeups
from bvfs_server.services.server import Server

ROUTERS = (
    monitoring.router,
    accounts.router,
    people.router,
    spaces.router,
    sync.router,
    objects.router,
    nodes.router,
    activities.router,
    snapshots.router,
    downloads.router,
    uploads.router,
    tus.router,
    labels.router,
    chats.router,
    shares.router,
    locks.router,
    links.router,
    search.router,
    assets.router,
    *web.ROUTERS,
)


def create_app(server: Server) -> FastAPI:
    changes = wakeups.Waiters[UUID]()
    leases = lease_news.DeviceWaiters()

    @asynccontextmanager
    async def listening(_: FastAPI) -> AsyncIterator[None]:
        async with asyncio.TaskGroup() as tasks:
            listener = tasks.create_task(wakeups.listen(server.settings.database_url, changes.wake))
            hearing = lease_news.listen(server.settings.database_url, server.pool, leases)
            lease_listener = tasks.create_task(hearing)
            yield
            lease_listener.cancel()
            listener.cancel()

    app = FastAPI(
        lifespan=listening,
        title="bvfs",
        version=version("bvfs"),
        docs_url=None,  # These pages load scripts from other hosts.
        redoc_url=None,
        responses={status: {"model": failures.FailureShape} for status in ("4XX", "5XX")},
    )
    app.state.server, app.state.changes = server, changes
    app.state.leases = leases
    app.state.polls = Polls(server, changes)
    failures.install(app)
    app.add_middleware(BodyLimit)
    app.add_middleware(monitoring.Measuring)
    app.add_middleware(tus.MethodOverride)
    app.add_middleware(_PublicRedirects)
    app.add_middleware(SpacePrefix)
    for router in ROUTERS:
        app.include_router(router)
    return app


class _Http(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        assert isinstance(self.config.app, FastAPI)
        self.config.app.state.changes.close()  # The lifespan ends only after requests are cut off.
        self.config.app.state.leases.close()
        await super().shutdown(sockets)


def serve(server: Server, listener: socket.socket) -> None:
    """Answer requests until SIGTERM or SIGINT."""
    config = uvicorn.Config(
        create_app(server),
        log_config=None,
        access_log=False,  # It would hold signed URLs.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=1,
    )
    _Http(config).run([listener])


class _PublicRedirects:
    """Makes redirects lead through the proxy in front of the server.

    The router makes its own, for a slash too many, from the address that the proxy asked.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def rewriting(message: Message) -> None:
            if message.get("status") == 307:
                headers, request = MutableHeaders(scope=message), Request(scope)
                inner, outer = str(request.base_url), f"{origin_of(request)}/"
                headers["location"] = headers["location"].replace(inner, outer, 1)
            await send(message)

        await self._app(scope, receive, rewriting)
