"""Every failure as one kind of answer: a status, an errno, a cause and a next step."""

import errno

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.packing import to_bytes
from bvfs.model.text import quoted, shown
from bvfs.protocol import wire
from bvfs.stores.protocol import StoreRefused, StoreUnavailable
from bvfs_server.api import wording
from bvfs_server.api.rendering import is_browser, page
from bvfs_server.api.shapes import Shape
from bvfs_server.errors import TooOften

_STATUSES = {
    401: (errno.EKEYREJECTED,),
    403: (errno.EACCES, errno.EPERM, errno.EROFS, errno.EDQUOT),
    404: (errno.ENOENT,),
    409: (errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR, errno.ENOTDIR, errno.EBUSY),
    410: (errno.ENODATA,),
    412: (errno.ESTALE,),
    413: (errno.E2BIG, errno.EFBIG),
    424: (errno.EREMOTEIO,),
    429: (errno.EUSERS,),
    500: (errno.EIO,),
    503: (errno.EAGAIN,),
}
_STATUS_OF = {code: status for status, codes in _STATUSES.items() for code in codes}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class FailureShape(Shape):
    errno: int
    cause: str
    next_step: str


def status_of(error: BvfsError) -> int:
    if isinstance(error, StoreUnavailable | StoreRefused):
        return 503
    return _STATUS_OF.get(error.errno, 400)


def may_pass(error: BvfsError) -> bool:
    """Clients repeat a request that gets 429, or 500 or more. Any other answer is final."""
    return status_of(error) >= 429


def answer(request: Request, error: BvfsError, status: int | None = None) -> Response:
    status = status or status_of(error)
    headers = (
        {"Retry-After": str(error.seconds)} if isinstance(error, TooOften) else _HEADERS.get(status)
    )
    if _wants_page(request):
        return page(request, "failure.html", status, headers, error=wording.plain(error))
    error = wording.plain(error) if _is_for_people(request) else wording.public(error)
    if wire.MEDIA_TYPE in (request.headers.get("content-type"), request.headers.get("accept")):
        packed = to_bytes(wire.Failure(error.errno, error.cause, error.next_step))
        return Response(packed, status, headers, wire.MEDIA_TYPE)
    cause = error.cause.encode(errors="backslashreplace").decode()
    failure = FailureShape(errno=error.errno, cause=cause, next_step=error.next_step)
    return JSONResponse(failure.model_dump(), status, headers)


def _wants_page(request: Request) -> bool:
    return is_browser(request) and not request.url.path.startswith("/v1/")


def word_for_people(request: Request) -> None:
    """Its failure gets a page's words in JSON too, since the page's script will show them."""
    request.state.is_for_people = True


def _is_for_people(request: Request) -> bool:
    return _wants_page(request) or hasattr(request.state, "is_for_people")


def first_of(error: RequestValidationError, *, on_page: bool = False) -> BvfsError:
    first = error.errors()[0]
    if on_page:
        field = quoted(str(first["loc"][:2][-1])[:100].replace("_", " "))
        return PlainError(errno.EINVAL, f"The value of {field} is missing or not valid")
    cause = shown(f"{'.'.join(map(str, first['loc']))[:100]}: {first['msg']}")
    return BvfsError(errno.EINVAL, cause, "See /openapi.json")


def install(app: FastAPI) -> None:
    @app.exception_handler(BvfsError)
    async def ours(request: Request, error: BvfsError) -> Response:
        return answer(request, error)

    @app.exception_handler(RequestValidationError)
    async def malformed(request: Request, error: RequestValidationError) -> Response:
        return answer(request, first_of(error, on_page=_is_for_people(request)), 422)

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        if isinstance(error.__cause__, BvfsError):  # FastAPI wraps what reading a body raises.
            return answer(request, error.__cause__)
        code = _STATUSES.get(error.status_code, (errno.EINVAL,))[0]
        hint = "See /openapi.json. A client that is newer than the server may ask for more"
        refusal = PlainError(code, "There is no such page", detail=error.detail, hint=hint)
        response = answer(request, refusal, error.status_code)
        response.headers.update(error.headers or {})
        return response

    @app.exception_handler(ClientDisconnect)
    async def gone(request: Request, _: ClientDisconnect) -> Response:
        return answer(request, PlainError(errno.EPIPE, "The request was cut short"))

    @app.exception_handler(Exception)
    async def unexpected(request: Request, _: Exception) -> Response:
        return answer(request, BvfsError(errno.EIO, "A request failed unexpectedly"))
