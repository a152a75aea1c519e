"""A form that is sent twice, as by a double click, acts once, and both get the same answer."""

import asyncio
from collections.abc import Awaitable, Callable

from fastapi import Request, Response
from starlette.concurrency import run_in_threadpool

from bvfs_server.api.web.keepsakes import Keepsake
from bvfs_server.services.server import Server

_TURN_SECONDS = 120  # How long a repeat waits for a first request whose server has died.
_KEPT_SECONDS = 10
_PAUSE_SECONDS = 0.05


async def fields_of(request: Request) -> list[tuple[str, str]]:
    """None of a form with files, whose route reads them as they arrive."""
    if not request.headers.get("content-type", "").startswith("application/x-www-form-urlencoded"):
        return []
    return [(name, str(value)) for name, value in (await request.form()).multi_items()]


async def once(request: Request, act: Callable[[], Awaitable[Response]]) -> Response:
    """`drawn` tells one showing of a page from the next, so a user can do a thing again."""
    if "drawn" not in dict(fields := await fields_of(request)):
        return await act()
    server: Server = request.app.state.server
    answer = Keepsake(request, repr((request.scope["raw_path"], request.url.query, fields)))

    async def count(step: int) -> int:
        turn = f"turn:{answer.key}"
        return (await run_in_threadpool(server.ephemera.count, turn, step, _TURN_SECONDS))[0]

    while await count(1) > 1:
        await count(-1)
        await asyncio.sleep(_PAUSE_SECONDS)
    try:
        if headers := await run_in_threadpool(answer.get):
            return Response(status_code=303, headers=headers)
        response = await act()
        if response.status_code == 303:
            await run_in_threadpool(answer.put, dict(response.headers), _KEPT_SECONDS)
        return response
    finally:
        await count(-1)
