"""A limit on every request's body, which holds whether or not its length is stated."""

from collections.abc import Callable
from typing import TypeVar

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bvfs.model.limits import MIB
from bvfs.model.units import format_size
from bvfs_server.errors import TooLarge

Endpoint = TypeVar("Endpoint")
DEFAULT_BYTES = MIB
_limits: dict[object, int] = {}


def accepts(size: int) -> Callable[[Endpoint], Endpoint]:
    """Give a route another limit. It should read the body itself, once it knows the caller."""

    def note(endpoint: Endpoint) -> Endpoint:
        _limits[endpoint] = size
        return endpoint

    return note


class BodyLimit:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        received = 0

        def require_within(size: int) -> None:
            limit = _limits.get(scope.get("endpoint"), DEFAULT_BYTES)
            if size > limit:
                raise TooLarge("The request's body", format_size(limit))

        async def limited() -> Message:
            nonlocal received
            if not received:
                require_within(int(Headers(scope=scope).get("content-length", 0)))
            message = await receive()
            received += len(message.get("body", b""))
            require_within(received)
            return message

        await self._app(scope, limited if scope["type"] == "http" else receive, send)
