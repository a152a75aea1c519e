"""Resumable uploads by tus 1.0, with its creation, expiration and termination extensions."""

import base64
import errno
from collections.abc import Awaitable, Callable
from email.utils import format_datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Header, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from bvfs.model.errors import BvfsError
from bvfs.namespace import paths
from bvfs_server.api import failures
from bvfs_server.api.bodies import accepts
from bvfs_server.api.context import Expected, TheCaller, TheServer, origin_of, ref_of
from bvfs_server.api.rest.uploads import UploadId, pieces_of
from bvfs_server.api.shapes import moment
from bvfs_server.errors import Misuse, require_at_most
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import uploads
from bvfs_server.services.files.intake import FILE_BYTES
from bvfs_server.services.files.uploads import PIECE_BYTES, Upload
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

VERSION = "1.0.0"
_MEDIA_TYPE = "application/offset+octet-stream"
_METADATA_BYTES = 65_536
_BODY = {"content": {_MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}}}
_Count = Annotated[int, Header(ge=0)]


async def _speaking_tus(
    caller: TheCaller, tus_resumable: Annotated[str, Header(examples=[VERSION])] = ""
) -> Caller:
    if tus_resumable != VERSION:
        raise BvfsError(errno.ESTALE, f"Tus-Resumable must be {VERSION}")
    return caller


_TusCaller = Annotated[Caller, Depends(_speaking_tus)]


class _TusRoute(APIRoute):
    """Names the protocol's version in every answer, failures included."""

    def get_route_handler(self) -> Callable[[Request], Awaitable[Response]]:  # type: ignore[override]
        handle = super().get_route_handler()

        async def versioned(request: Request) -> Response:
            try:
                response = await handle(request)
            except BvfsError as error:
                response = failures.answer(request, error)
            except RequestValidationError as error:
                response = failures.answer(request, failures.first_of(error))
            response.headers.update({"Tus-Resumable": VERSION, "Tus-Version": VERSION})
            return response

        return versioned


router = APIRouter(
    prefix="/v1/tus", tags=["tus"], route_class=_TusRoute, default_response_class=Response
)


class MethodOverride:
    """For clients that cannot send PATCH or DELETE. No other route heeds the header."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_tus = scope["type"] == "http" and scope["path"].startswith(router.prefix)
        if is_tus and (method := Headers(scope=scope).get("x-http-method-override")):
            scope = {**scope, "method": method.upper()}  # uvicorn frames the answer by its own.
        await self._app(scope, receive, send)


@router.options("", status_code=204)
async def tus_options() -> Response:
    headers = {"Tus-Extension": "creation,expiration,termination", "Tus-Max-Size": str(FILE_BYTES)}
    return Response(status_code=204, headers=headers)


@router.post("", status_code=201)
def tus_create(
    request: Request,
    server: TheServer,
    caller: _TusCaller,
    expect: Expected,
    upload_length: _Count,
    upload_metadata: Annotated[str, Header(examples=["filename YS50eHQ="])],
) -> Response:
    """The metadata has a `path` or a `filename`, and may have a `parent`."""
    ref = _ref_in(upload_metadata)
    upload = uploads.create(server, caller, ref, upload_length, expect, None, upload_metadata)
    if not upload.size:  # No PATCH will follow.
        uploads.commit(server, caller, upload)
    response = _progress(server, caller, upload, 201)
    response.headers["Location"] = f"{origin_of(request)}{router.prefix}/{upload.id}"
    return response


@router.head("/{uploadId}")
def tus_offset(server: TheServer, caller: _TusCaller, upload_id: UploadId) -> Response:
    upload = uploads.find(server, caller, upload_id, resumable=True)
    response = _progress(server, caller, upload, 200)
    if upload.metadata:
        response.headers["Upload-Metadata"] = upload.metadata
    return response


@router.patch("/{uploadId}", status_code=204, openapi_extra={"requestBody": _BODY})
@accepts(FILE_BYTES)
async def tus_append(
    request: Request,
    server: TheServer,
    caller: _TusCaller,
    upload_id: UploadId,
    upload_offset: _Count,
) -> Response:
    """The last byte saves the file."""
    if request.headers.get("content-type") != _MEDIA_TYPE:
        return failures.answer(request, Misuse(f"Content-Type must be {_MEDIA_TYPE}"), 415)
    upload = await run_in_threadpool(uploads.find, server, caller, upload_id, resumable=True)
    offset = upload_offset
    upload.require_fit(offset, int(request.headers.get("content-length", 0)))
    async for piece in pieces_of(request, PIECE_BYTES):
        upload = await run_in_threadpool(uploads.append, server, caller, upload, offset, piece)
        offset += len(piece)
    return await run_in_threadpool(_progress, server, caller, upload, 204)


@router.delete("/{uploadId}", status_code=204)
def tus_terminate(server: TheServer, caller: _TusCaller, upload_id: UploadId) -> Response:
    upload = uploads.find(server, caller, upload_id, resumable=True)
    uploads.abort(server, caller, upload)
    return Response(status_code=204)


def _progress(server: Server, caller: Caller, upload: Upload, status: int) -> Response:
    expires = moment(upload.created + uploads.upload_lifetime(server, caller.tenant))
    headers = {
        "Upload-Offset": str(upload.received),
        "Upload-Length": str(upload.size),
        "Upload-Expires": format_datetime(expires, usegmt=True),
        "Cache-Control": "no-store",
    }
    return Response(status_code=status, headers=headers)


def _ref_in(metadata: str) -> Ref:
    require_at_most(_METADATA_BYTES, len(metadata), "bytes in Upload-Metadata")
    pairs = (pair.strip().partition(" ") for pair in metadata.split(","))
    try:
        values = {key: base64.b64decode(value, validate=True) for key, _, value in pairs}
    except ValueError:
        raise Misuse("A value in Upload-Metadata is not base64") from None
    if "path" not in values:
        if "filename" not in values:
            raise Misuse("Upload-Metadata has neither a path nor a filename")
        paths.check_name(values["filename"])
    parent = ref_of(values.get("parent", b"").decode(errors="replace"), "")
    return parent._replace(path=values["path"] if "path" in values else values["filename"])
