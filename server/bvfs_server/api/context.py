"""What a route may ask for by annotating a parameter."""

from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from bvfs_server.errors import Unauthenticated
from bvfs_server.services.accounts import tokens
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import Server


async def _server(request: Request) -> Server:
    server: Server = request.app.state.server
    return server


TheServer = Annotated[Server, Depends(_server)]
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


def _caller(server: TheServer, bearer: _Bearer) -> Caller:
    if bearer is None:
        raise Unauthenticated("The request has no bearer token")
    return tokens.admit(server, bearer.credentials)


TheCaller = Annotated[Caller, Depends(_caller)]


def origin_of(request: Request) -> str:
    """What every address that is handed out starts with."""
    server: Server = request.app.state.server
    return server.settings.public_url or str(request.base_url).rstrip("/")


def is_secure(request: Request, server: Server) -> bool:
    """Whether browsers come by HTTPS, perhaps to a proxy."""
    return (server.settings.public_url or str(request.url)).startswith("https:")


def address_of(request: Request) -> str:
    """The client's. Behind a proxy, see FORWARDED_ALLOW_IPS in the manual."""
    return request.client.host if request.client else "unknown"
