"""Redirects that lead through the proxy in front of the server."""

from fastapi import Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bvfs_server.api.context import origin_of


class PublicRedirects:
    """The router makes its own, for a slash too many, from the address that the proxy asked."""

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
