"""Whole files coming in: in one request, or by signed URLs and a commit."""

from collections.abc import AsyncIterator
from typing import Annotated
from uuid import UUID

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from bvfs.model.limits import MIB
from bvfs_server.api.bodies import accepts
from bvfs_server.api.context import Expected, TheCaller, TheRef, TheServer, origin_of, ref_of
from bvfs_server.api.downloads import BINARY
from bvfs_server.api.rest.nodes import Where, tagged
from bvfs_server.api.shapes import NodeShape, UploadShape
from bvfs_server.services.files import edits, uploads
from bvfs_server.services.files.intake import FILE_BYTES
from bvfs_server.services.files.uploads import PART_SIZES

router = APIRouter(prefix="/v1", tags=["files"])
UploadId = Annotated[UUID, Path(alias="uploadId")]
AppData = Annotated[str | None, Query(description="JSON for the new version to carry.")]
_ANY_BYTES = {"requestBody": {"content": {"application/octet-stream": BINARY["content"]["*/*"]}}}


class NewUpload(Where):
    size: int = Field(ge=0, description=f"Up to {FILE_BYTES}.")
    part_size: int = Field(PART_SIZES[-1], ge=PART_SIZES[0], le=PART_SIZES[-1])


async def pieces_of(request: Request, size: int) -> AsyncIterator[bytes]:
    """The body, in pieces of about `size`. If it is cut short, what came is given first."""
    held = bytearray()
    try:
        async for data in request.stream():
            if len(held) >= size and data:
                yield bytes(held)
                held.clear()
            held += data
    except ClientDisconnect:
        yield bytes(held)
        raise
    yield bytes(held)


@router.put("/nodes/{nodeId}/content", openapi_extra=_ANY_BYTES)
@accepts(FILE_BYTES)
async def put_file(
    request: Request,
    response: Response,
    server: TheServer,
    caller: TheCaller,
    ref: TheRef,
    expect: Expected,
    app_data: AppData = None,
) -> NodeShape:
    """Makes a file and the folders above it, or the file's next version."""
    with await run_in_threadpool(edits.IncomingFile, server, caller, ref, expect) as file:
        async for piece in pieces_of(request, MIB):  # No thread waits for a slow sender.
            await run_in_threadpool(file.add, piece)
        item = await run_in_threadpool(file.save, app_data)
    return await run_in_threadpool(tagged, server, caller, response, item)


@router.put("/content/{path:path}", openapi_extra=_ANY_BYTES)
@accepts(FILE_BYTES)
async def put_file_by_path(
    request: Request,
    response: Response,
    server: TheServer,
    caller: TheCaller,
    path: str,
    expect: Expected,
    app_data: AppData = None,
) -> NodeShape:
    ref = ref_of("root", path)
    return await put_file(request, response, server, caller, ref, expect, app_data)


@router.post("/files", status_code=201)
def create_upload(
    request: Request, server: TheServer, caller: TheCaller, new: NewUpload, expect: Expected
) -> UploadShape:
    """Gives a URL for each part. The conditions are checked now, and again by the commit."""
    upload = uploads.create(server, caller, new.ref, new.size, expect, new.part_size)
    return UploadShape.of(server, caller, upload, origin_of(request))


@router.get("/files/{uploadId}")
def get_upload(
    request: Request, server: TheServer, caller: TheCaller, upload_id: UploadId
) -> UploadShape:
    """Gives fresh URLs."""
    upload = uploads.find(server, caller, upload_id, resumable=False)
    return UploadShape.of(server, caller, upload, origin_of(request))


@router.post("/files/{uploadId}/commit")
def commit_upload(
    response: Response, server: TheServer, caller: TheCaller, upload_id: UploadId
) -> NodeShape:
    """Saves the file. It is safe to repeat."""
    upload = uploads.find(server, caller, upload_id, resumable=False)
    return tagged(server, caller, response, uploads.commit(server, caller, upload))


@router.delete("/files/{uploadId}", status_code=204)
def abort_upload(server: TheServer, caller: TheCaller, upload_id: UploadId) -> None:
    upload = uploads.find(server, caller, upload_id, resumable=False)
    uploads.abort(server, caller, upload)
