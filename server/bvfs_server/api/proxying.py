"""Redirects that lead through the proxy in front of the server."""

from fastapi import Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class PublicRedirects:
    """The router makes its own, for a slash too many, from the address that the proxy asked."""

    def __init__(self, app: ASGIApp, public_url: str) -> None:
        self._app, self._public_url = app, public_url

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def rewriting(message: Message) -> None:
            if message.get("status") == 307:
                headers, inner = MutableHeaders(scope=message), str(Request(scope).base_url)
                headers["location"] = headers["location"].replace(inner, f"{self._public_url}/", 1)
            await send(message)

        await self._app(scope, receive, rewriting)
