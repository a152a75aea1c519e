"""Signed URLs for a store that cannot sign its own, or that clients cannot reach."""

import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Header, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from bvfs.model.limits import MIB
from bvfs.protocol import wire
from bvfs.stores.protocol import MissingObject
from bvfs_server.api.bodies import accepts
from bvfs_server.api.context import TheServer
from bvfs_server.api.downloads import note_span, wanted_span
from bvfs_server.errors import Invalid, NotFound
from bvfs_server.services.sync.storage import OBJECTS_PATH, Permit

_PIECE_BYTES = 4 * MIB

router = APIRouter(prefix=OBJECTS_PATH, tags=["objects"])


@router.put("/{key:path}", response_class=Response)
@accepts(wire.PACK_BYTES)
async def put_object(
    request: Request, server: TheServer, key: str, size: int, expires: int, signature: str
) -> Response:
    Permit("PUT", key, size, expires).verify(server, signature)
    with tempfile.TemporaryFile() as file:
        async for piece in request.stream():
            if file.tell() + len(piece) > size:
                raise Invalid(f"The URL is for {size} bytes, and more were sent")
            file.write(piece)
        if file.tell() < size:
            raise Invalid(f"The URL is for {size} bytes, and fewer were sent")
        file.flush()
        await run_in_threadpool(server.store.put_file, key, Path(f"/proc/self/fd/{file.fileno()}"))
    return Response()


@router.get("/{key:path}", response_class=Response)
def get_object(
    server: TheServer,
    key: str,
    size: int,
    expires: int,
    signature: str,
    wanted: Annotated[str, Header(alias="range")] = "",
) -> Response:
    Permit("GET", key, size, expires).verify(server, signature)
    span, headers = wanted_span(wanted, size), dict[str, str]()
    if refusal := note_span(headers, span, size):
        return refusal
    start, end = (span.start, span.stop) if span else (0, size)
    tenant, _, pack = key.partition("/")
    store = server.packs_of(UUID(tenant)).store

    def read() -> Iterator[bytes]:
        for at in range(start, end, _PIECE_BYTES):
            yield store.read(pack, at, min(_PIECE_BYTES, end - at))

    pieces = read()
    try:
        first = next(pieces, b"")  # Now, while a failure can still be the answer.
    except MissingObject:
        raise NotFound("such pack any more", "Resolve its chunks again") from None
    status = 206 if span else 200
    return StreamingResponse(chain([first], pieces), status, headers, "application/octet-stream")
