"""Naming a space: every address may begin with `/spaces/NAME`. Without that it means the first."""

import re

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bvfs.protocol import space_names
from bvfs_server.api.context import origin_of

_PREFIX = re.compile(rf"{space_names.PREFIX}({space_names.ANY})(?=/|$)".encode())


class SpacePrefix:
    """Takes it off a request's path, and puts it on the address to which the answer leads."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not (found := _PREFIX.match(scope["raw_path"])):
            return await self._app(scope, receive, send)
        paths = scope["path"][found.end() :] or "/", scope["raw_path"][found.end() :] or b"/"
        inner = {**scope, "path": paths[0], "raw_path": paths[1], "space": found[1].decode()}

        async def rewriting(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                location, origin = headers.get("location", ""), origin_of(Request(inner))
                if location.startswith(origin):  # A page's own addresses name no host.
                    headers["location"] = origin + found[0].decode() + location[len(origin) :]
            await send(message)

        await self._app(inner, receive, rewriting)
