"""Signing in and out, who is asking for a page and at which address, and the pages' frame.

Each form carries a proof that it was sent from one of these pages, and not by another site.
"""

import hmac
import re
import secrets
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Annotated, Any
from urllib.parse import quote, unquote_to_bytes, urlencode

from fastapi import APIRouter, Depends, Form, Request, Response
from fastapi.responses import RedirectResponse
from fastapi.routing import APIRoute

from bvfs.model.errors import BvfsError
from bvfs.protocol.space_names import prefix_of
from bvfs_server.api import failures
from bvfs_server.api.context import TheServer, address_of, is_secure, space_of
from bvfs_server.api.rendering import page
from bvfs_server.errors import Forbidden, Invalid, Unauthenticated
from bvfs_server.services.accounts import sessions
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

COOKIE = "bvfs_session"
SIGN_IN = "/sign-in"
Text = Annotated[str, Form()]
_ON_THIS_SERVER = re.compile(r"/[a-z][!-~]*")

router = APIRouter(include_in_schema=False)


def proof_of(server: Server, cookie: str) -> str:
    """Every form carries it. Another site can read neither it nor the cookie."""
    return server.sign(b"form\n" + cookie.encode()).hex()


def require_proof(request: Request, server: TheServer, proof: Annotated[str, Form()] = "") -> None:
    cookie = request.cookies.get(COOKIE, "")
    # A neighbouring subdomain can plant a cookie whose proof it knows, but not this header.
    is_from_here = request.headers.get("sec-fetch-site", "same-origin") == "same-origin"
    is_proved = hmac.compare_digest(proof.encode(), proof_of(server, cookie).encode())
    if not (cookie and is_from_here and is_proved):
        cause = "The form is out of date, or came from another site"
        raise Forbidden(cause, "Go back, load the page again, and send it once more")


PROVED = [Depends(require_proof)]


@dataclass(frozen=True)
class PageVisit:
    request: Request
    server: Server
    caller: Caller

    def page(self, template: str, status: int = 200, /, **values: object) -> Response:
        frame = {
            "user": self.caller,
            "proof": proof_of(self.server, self.request.cookies[COOKIE]),
            "done": self.request.query_params.get("done"),
            "home": (home := prefix_of(space_of(self.request))),
            "address": lambda *parts, **query: home + address(*parts, **query),
        }
        return page(f"web/{template}", status, **frame, **values)


def _visit(request: Request, server: TheServer) -> PageVisit:
    cookie = request.cookies.get(COOKIE, "")
    caller = sessions.authenticate(server, cookie, space_of(request)).through("web")
    request.state.visit = visit = PageVisit(request, server, caller)
    return visit


TheVisit = Annotated[PageVisit, Depends(_visit)]


class _PageRoute(APIRoute):
    """Sends a stranger to sign in, and shows a user a refusal inside their frame."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def answer(request: Request) -> Response:
            try:
                return await handle(request)
            except Unauthenticated:
                return _to_sign_in(request)
            except BvfsError as error:
                visit: PageVisit | None = getattr(request.state, "visit", None)
                if visit is None or (status := failures.status_of(error)) >= 429:
                    raise
                return visit.page("refusal.html", status, error=error)

        return answer


def _to_sign_in(request: Request) -> Response:
    asked = b"?".join(filter(None, (request.scope["raw_path"], request.scope["query_string"])))
    query = f"?{urlencode({'to': asked})}" if request.method == "GET" else ""
    return RedirectResponse(SIGN_IN + query, 303)


def page_router() -> APIRouter:
    return APIRouter(route_class=_PageRoute, include_in_schema=False)


def address(page: str, path: bytes = b"", **query: object) -> str:
    """It is `/PAGE/PATH`. The path is quoted bytes, since a name need not be UTF-8."""
    return f"/{page}/{quote(path.strip(b'/'))}" + (f"?{urlencode(query)}" if query else "")


def go_to(page: str, path: bytes = b"", **query: object) -> RedirectResponse:
    return RedirectResponse(address(page, path, **query), 303)


async def _ref(request: Request) -> Ref:
    names = unquote_to_bytes(request.scope["raw_path"]).split(b"/")[2:]
    return Ref(path=b"/".join(filter(None, names)))


TheRef = Annotated[Ref, Depends(_ref)]


@router.get(SIGN_IN)
def sign_in_form(request: Request, server: TheServer) -> Response:
    return _form(request, server)


@router.post(SIGN_IN, dependencies=PROVED)
def sign_in(
    request: Request,
    server: TheServer,
    email: Text = "",
    password: Text = "",
    tenant: Text = "",
    token: Text = "",
    to: str = "",
) -> Response:
    client = address_of(request)
    try:
        if token:
            secret = sessions.sign_in_with_token(server, token.strip(), client)
        else:
            secret = sessions.sign_in(server, email, password, client, tenant.strip())
    except (Unauthenticated, Invalid) as error:
        return _form(request, server, error, email, tenant)
    sessions.sign_out(server, request.cookies[COOKIE])
    response = RedirectResponse(to if _ON_THIS_SERVER.fullmatch(to) else "/files/", 303)
    return _with_cookie(request, server, response, secret)


@router.post("/sign-out", dependencies=PROVED)
def sign_out(request: Request, server: TheServer) -> Response:
    sessions.sign_out(server, request.cookies[COOKIE])
    response = RedirectResponse(SIGN_IN, 303)
    response.delete_cookie(COOKIE)
    return response


def _form(
    request: Request,
    server: Server,
    error: BvfsError | None = None,
    email: str = "",
    tenant: str = "",
) -> Response:
    """Until there is a session, a random cookie carries the form's proof."""
    cookie = request.cookies.get(COOKIE) or secrets.token_hex()
    values = {"proof": proof_of(server, cookie), "error": error, "email": email, "tenant": tenant}
    response = page("web/sign_in.html", 403 if error else 200, **values)
    is_new = cookie != request.cookies.get(COOKIE)
    return _with_cookie(request, server, response, cookie) if is_new else response


def _with_cookie(request: Request, server: Server, response: Response, cookie: str) -> Response:
    secure = is_secure(request, server)
    response.set_cookie(COOKIE, cookie, secure=secure, httponly=True, samesite="lax")
    return response
