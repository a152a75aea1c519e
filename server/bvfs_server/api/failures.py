"""Every failure as one kind of answer: a status, and JSON with an errno, a cause and a step."""

import errno
import logging

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.stores.protocol import StoreRefused, StoreUnavailable

log = logging.getLogger(__name__)

_STATUSES = {
    401: (errno.EKEYREJECTED,),
    403: (errno.EACCES, errno.EPERM, errno.EROFS),
    404: (errno.ENOENT,),
    409: (errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR, errno.ENOTDIR, errno.EBUSY),
    410: (errno.ENODATA,),
    412: (errno.ESTALE,),
    413: (errno.E2BIG, errno.EFBIG),
    500: (errno.EIO,),
    503: (errno.EAGAIN,),
    507: (errno.EDQUOT, errno.ENOSPC),
}
_STATUS_OF = {code: status for status, codes in _STATUSES.items() for code in codes}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Failure(BaseModel):
    errno: int
    cause: str
    next_step: str


def status_of(error: BvfsError) -> int:
    if isinstance(error, StoreUnavailable | StoreRefused):
        return 503
    return _STATUS_OF.get(error.errno, 400)


def answer(error: BvfsError, status: int | None = None) -> JSONResponse:
    status = status or status_of(error)
    if status in (500, 503):
        log.warning("%s", error)
    cause = error.cause.encode(errors="backslashreplace").decode()
    failure = Failure(errno=error.errno, cause=cause, next_step=error.next_step)
    return JSONResponse(failure.model_dump(), status, _HEADERS.get(status))


def install(app: FastAPI) -> None:
    @app.exception_handler(BvfsError)
    async def ours(_: Request, error: BvfsError) -> JSONResponse:
        return answer(error)

    @app.exception_handler(RequestValidationError)
    async def malformed(_: Request, error: RequestValidationError) -> JSONResponse:
        first = error.errors()[0]
        cause = shown(f"{'.'.join(map(str, first['loc']))[:100]}: {first['msg']}")
        return answer(BvfsError(errno.EINVAL, cause, "See /openapi.json"), 422)

    @app.exception_handler(HTTPException)
    async def unrouted(_: Request, error: HTTPException) -> JSONResponse:
        if isinstance(error.__cause__, BvfsError):  # FastAPI wraps what reading a body raises.
            return answer(error.__cause__)
        code = _STATUSES.get(error.status_code, (errno.EINVAL,))[0]
        response = answer(BvfsError(code, error.detail, "See /openapi.json"), error.status_code)
        response.headers.update(error.headers or {})
        return response

    @app.exception_handler(ClientDisconnect)
    async def gone(_request: Request, _error: ClientDisconnect) -> JSONResponse:
        return answer(BvfsError(errno.EPIPE, "The request was cut short"))

    @app.exception_handler(Exception)
    async def unexpected(_request: Request, _error: Exception) -> JSONResponse:
        return answer(BvfsError(errno.EIO, "The server failed", "See its log"))
