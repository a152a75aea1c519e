"""Signing in and out."""

import re
import secrets
from typing import Annotated

from fastapi import Form, Request, Response
from fastapi.responses import RedirectResponse

from bvfs.model.errors import BvfsError
from bvfs_server.api.context import TheServer, address_of, is_secure, root_of
from bvfs_server.api.rendering import page
from bvfs_server.api.web.proofs import COOKIE, PROVED, proof_of
from bvfs_server.api.web.routes import SIGN_IN, page_router
from bvfs_server.errors import Invalid, Unauthenticated
from bvfs_server.services.accounts import sessions
from bvfs_server.services.server import Server

Text = Annotated[str, Form()]
_ON_THIS_SERVER = re.compile(r"/[a-z][!-~]*")

router = page_router()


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
    response = RedirectResponse(
        root_of(request) + (to if _ON_THIS_SERVER.fullmatch(to) else "/files/"), 303
    )
    return _with_cookie(request, server, response, secret)


@router.post("/sign-out", dependencies=PROVED)
def sign_out(request: Request, server: TheServer) -> Response:
    sessions.sign_out(server, request.cookies[COOKIE])
    response = RedirectResponse(root_of(request) + SIGN_IN, 303)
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
    values["was_cut_off"] = "ended" in request.query_params
    response = page(request, "web/sign_in.html", 403 if error else 200, **values)
    is_new = cookie != request.cookies.get(COOKIE)
    return _with_cookie(request, server, response, cookie) if is_new else response


def _with_cookie(request: Request, server: Server, response: Response, cookie: str) -> Response:
    secure = is_secure(request, server)
    response.set_cookie(COOKIE, cookie, secure=secure, httponly=True, samesite="lax")
    return response
