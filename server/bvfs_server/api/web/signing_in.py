"""Signing in and out."""

import re
import secrets
from collections.abc import Mapping
from typing import Annotated

from fastapi import Form, Request, Response
from fastapi.responses import RedirectResponse

from bvfs.model.errors import BvfsError
from bvfs.protocol.space_names import prefix_of
from bvfs_server.api import wording
from bvfs_server.api.context import TheServer, address_of, is_secure, root_of
from bvfs_server.api.rendering import page
from bvfs_server.api.web.notices import PageNotice
from bvfs_server.api.web.proofs import COOKIE, FROM_ANY_TAB, proof_of
from bvfs_server.api.web.routes import SIGN_IN, page_router
from bvfs_server.errors import Forbidden, Invalid, TooOften, Unauthenticated
from bvfs_server.services.accounts import sessions
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import spaces

Text = Annotated[str, Form()]
_ON_THIS_SERVER = re.compile(r"/[a-z][!-~]*")

router = page_router()


@router.get(SIGN_IN)
def sign_in_form(request: Request) -> Response:
    return _form(request)


@router.post(SIGN_IN, dependencies=FROM_ANY_TAB)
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
    except (Unauthenticated, Invalid, Forbidden, TooOften) as error:
        return _form(request, error, email, with_token=bool(token))
    secret = sessions.keep_one(server, request.cookies.get(COOKIE, ""), secret)
    to = to if _ON_THIS_SERVER.fullmatch(to) else start_of(server, secret)
    return enter(request, secret, root_of(request) + to)


@router.post("/sign-out", dependencies=FROM_ANY_TAB)
def sign_out(request: Request, server: TheServer) -> Response:
    sessions.sign_out(server, request.cookies.get(COOKIE, ""))
    response = RedirectResponse(root_of(request) + SIGN_IN, 303)
    response.delete_cookie(COOKIE)
    return response


def start_of(server: Server, secret: str) -> str:
    """A guest may have nothing in the first space."""
    caller, space = sessions.authenticate(server, secret), None
    if caller.is_guest and not caller.grants:
        space = next((each.name for each in spaces.every(server.pool, caller)[1:]), None)
    return f"{prefix_of(space)}/files/"


def enter(request: Request, secret: str, address: str, told: str = "") -> Response:
    """Leads to a page, in this session."""
    request.cookies[COOKIE] = secret  # Only that cookie opens the notice.
    response = (
        PageNotice(told).lead_to(request, address) if told else RedirectResponse(address, 303)
    )
    return _with_cookie(request, response, secret)


def strangers_page(
    request: Request,
    template: str,
    status: int,
    headers: Mapping[str, str] | None = None,
    /,
    **values: object,
) -> Response:
    """Until there is a session, a random cookie carries a form's proof."""
    cookie = request.cookies.get(COOKIE) or secrets.token_hex()
    proof = proof_of(request.app.state.server, cookie)
    # An invitation's address is its secret. With no referrer at all, a form would name no origin.
    headers = {"Referrer-Policy": "strict-origin", **(headers or {})}
    response = page(request, f"web/{template}", status, headers, proof=proof, **values)
    is_new = cookie != request.cookies.get(COOKIE)
    return _with_cookie(request, response, cookie) if is_new else response


def _form(
    request: Request, error: BvfsError | None = None, email: str = "", *, with_token: bool = False
) -> Response:
    wait = error.seconds if isinstance(error, TooOften) else 0
    names = error.names if isinstance(error, sessions.SeveralOrganisations) else []
    return strangers_page(
        request,
        "sign_in.html",
        429 if wait else 403 if error else 200,
        {"Retry-After": str(wait)} if wait else None,
        error=error and wording.plain(error),
        wait=wait,
        email=email,
        with_token=with_token,
        organisations=[(name, name) for name in names],
        was_cut_off="ended" in request.query_params,
    )


def _with_cookie(request: Request, response: Response, cookie: str) -> Response:
    secure = is_secure(request, request.app.state.server)
    response.set_cookie(COOKIE, cookie, secure=secure, httponly=True, samesite="lax")
    return response
