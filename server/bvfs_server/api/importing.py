"""The route by which `bvfs migrate` brings a vault."""

import tempfile

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool

from bvfs.model.packing import to_bytes
from bvfs.protocol import wire
from bvfs_server.api.bodies import accepts
from bvfs_server.api.context import TheCaller, TheServer
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.sync import importing

router = APIRouter(tags=["replicas"])


@router.post(wire.IMPORT.path, include_in_schema=False)
@accepts(wire.IMPORT_BYTES)
async def take_in(request: Request, server: TheServer, caller: TheCaller) -> Response:
    caller.require(Role.OWNER)
    # All of it arrives first, so that a slow client does not hold the tenant's lock.
    with tempfile.TemporaryFile() as body:
        async for piece in request.stream():
            await run_in_threadpool(body.write, piece)
        body.seek(0)
        done = await run_in_threadpool(importing.take_in, server, caller, body)
    return Response(to_bytes(done), media_type=wire.MEDIA_TYPE)
