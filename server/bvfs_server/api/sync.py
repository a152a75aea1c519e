"""The calls of `bvfs.protocol.wire`, in msgpack."""

import tempfile
from collections.abc import Awaitable, Callable
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Path, Request, Response
from starlette.concurrency import run_in_threadpool

from bvfs.model.packing import to_bytes
from bvfs.protocol import leases, wire
from bvfs.protocol.scans import SCAN
from bvfs_server.api import leases as lease_calls
from bvfs_server.api.bodies import DEFAULT_BYTES, accepts
from bvfs_server.api.context import TheCaller, TheCredential, TheServer, caller_with
from bvfs_server.api.downloads import BINARY
from bvfs_server.api.polls import Polls
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.leases import granting
from bvfs_server.services.server import Server
from bvfs_server.services.sync import importing, journal, pulls, scans, storage
from bvfs_server.services.upkeep import forgetting, keeper

Asked = TypeVar("Asked")
Reply = TypeVar("Reply")
_BINARY = {"content": {wire.MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}}}
_SHORT_BYTES = 2 * wire.CARRIED_BYTES
_FEW_ROWS = 100  # Packing these takes less time than going to a thread.

router = APIRouter(tags=["replicas"])


class _Packed(Response):
    media_type = wire.MEDIA_TYPE

    def render(self, content: object) -> bytes:
        return to_bytes(content)


def _route(call: wire.Call[Any, Any], endpoint: Callable[..., Awaitable[Response]]) -> None:
    router.add_api_route(
        call.path,
        endpoint,
        methods=["POST"],
        name=call.path.rpartition("/")[2],
        description=f"Takes `{call.request.__name__}` and gives `{call.reply.__name__}`.",
        response_class=Response,
        responses={200: _BINARY},
        openapi_extra={"requestBody": {"required": True, **_BINARY}},
    )


def _serve(
    call: wire.Call[Asked, Reply],
    service: Callable[[Server, Caller, Asked], Reply],
    body_bytes: int = DEFAULT_BYTES,
) -> None:
    @accepts(body_bytes)
    async def endpoint(request: Request, credential: TheCredential) -> Response:
        caller = None
        # A short body comes with its headers. Reading it first saves a turn in a thread.
        if int(request.headers.get("content-length", body_bytes)) > _SHORT_BYTES:
            caller = await run_in_threadpool(caller_with, request, credential)
        body = await request.body()

        def answer() -> Response:
            known = caller or caller_with(request, credential)
            return _Packed(service(request.app.state.server, known, wire.read(call.request, body)))

        return await run_in_threadpool(answer)

    _route(call, endpoint)


async def _hello(request: Request, server: TheServer, caller: TheCaller) -> Response:
    body = await request.body()
    journal.require_format(wire.read(wire.AnyHello, body))
    asked = wire.read(wire.Hello, body)
    return _Packed(await run_in_threadpool(journal.hello, server, caller, asked))


async def _pull(request: Request, credential: TheCredential) -> Response:
    polls: Polls = request.app.state.polls
    pulled = None
    if polls.knows(credential):
        pulled = await polls.wait_again(credential, await _pull_in(request))
    if pulled is None:
        caller = await run_in_threadpool(caller_with, request, credential)
        if (asked := await _pull_in(request)).wait and not caller.is_guest:
            pulled = await polls.wait(credential, caller, asked)
        else:
            pulled = await _pull_alone(request, caller, asked)
    if sum(len(batch.rows) for batch in pulled.batches) <= _FEW_ROWS:
        return _Packed(pulled)
    return await run_in_threadpool(_Packed, pulled)


async def _pull_in(request: Request) -> wire.Pull:
    pulls.require_wait(asked := wire.read(wire.Pull, await request.body()))
    return asked


async def _pull_alone(request: Request, caller: Caller, asked: wire.Pull) -> wire.Pulled:
    pulled = None
    async for _ in request.app.state.changes.rounds(caller.tenant, asked.wait):
        # Its cursor may be behind that of a later pull.
        if pulled is not None and await request.is_disconnected():
            break
        pulled = await run_in_threadpool(pulls.pull, request.app.state.server, caller, asked)
        if pulled.head > asked.after or asked.lacks(pulled.terms.locks):
            break
    assert pulled
    return pulled


@router.get(f"{storage.CHUNKS_PATH}/{{chunk}}", response_class=Response, responses={200: BINARY})
def read_chunk(
    server: TheServer, caller: TheCaller, chunk: Annotated[str, Path(pattern="^[0-9a-f]{64}$")]
) -> Response:
    """A whole chunk, by its hash. A guest's mount reads this way."""
    data = storage.read_chunk(server, caller, bytes.fromhex(chunk))
    return Response(data, media_type="application/octet-stream")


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
    return _Packed(done)


_route(wire.HELLO, _hello)
_serve(wire.PUSH, journal.push, wire.BODY_BYTES)
_route(wire.PULL, _pull)
_serve(SCAN, scans.scan)
_serve(wire.CONFIGURE, tenant_config.configure)
_serve(wire.COLLECT, keeper.collect)
_serve(wire.TIDY, forgetting.answer)
_serve(wire.NEGOTIATE, storage.negotiate)
_serve(wire.PRESIGN, storage.presign)
_serve(wire.COMMIT_PACK, storage.commit)
_serve(wire.RESOLVE, storage.resolve)
_route(leases.TAKE, lease_calls.take)
_route(leases.KEEP, lease_calls.keep)
_serve(leases.RELEASE, granting.release)
