"""What a route may ask for by annotating a parameter: who calls, and the node and page meant."""

from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit
from uuid import UUID

from fastapi import Depends, Header, Path, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from bvfs.model.ids import ROOT
from bvfs_server.errors import Misuse, Unauthenticated
from bvfs_server.services.accounts import tokens
from bvfs_server.services.accounts.callers import Caller, client_of
from bvfs_server.services.files.edits import Expect
from bvfs_server.services.pages import DEFAULT_ITEMS, PAGE_ITEMS
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

NodeName = Literal["root"] | UUID
Limit = Annotated[int, Query(ge=1, le=PAGE_ITEMS)]


async def _server(request: Request) -> Server:
    server: Server = request.app.state.server
    return server


TheServer = Annotated[Server, Depends(_server)]
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


def space_of(request: Request) -> str | None:
    """The one that the address names."""
    return request.scope.get("space")


class Credential(NamedTuple):
    secret: str
    space: str | None


async def _credential(request: Request, bearer: _Bearer) -> Credential:
    if bearer is None:
        raise Unauthenticated("The request has no bearer token")
    return Credential(bearer.credentials, space_of(request))


TheCredential = Annotated[Credential, Depends(_credential)]


def caller_with(request: Request, credential: TheCredential) -> Caller:
    """It blocks."""
    client = client_of(request.headers.get("user-agent", ""), "api")
    return tokens.admit(request.app.state.server, *credential).through(client)


TheCaller = Annotated[Caller, Depends(caller_with)]


def origin_of(request: Request) -> str:
    """What every address that is handed out starts with."""
    server: Server = request.app.state.server
    return server.settings.public_url or str(request.base_url).rstrip("/")


def root_of(request: Request) -> str:
    """The folder in which a proxy shows the server. It is empty, or starts with a slash."""
    server: Server = request.app.state.server
    return urlsplit(server.settings.public_url or "").path


def is_secure(request: Request, server: Server) -> bool:
    """Whether browsers come by HTTPS, perhaps to a proxy."""
    return (server.settings.public_url or str(request.url)).startswith("https:")


def address_of(request: Request) -> str:
    """The client's. Behind a proxy, see FORWARDED_ALLOW_IPS in the manual."""
    return request.client.host if request.client else "unknown"


def ref_of(node: UUID | str, path: str) -> Ref:
    try:
        node_id = ROOT if node in ("root", "") else UUID(str(node)).bytes
        return Ref(node_id, path.encode())
    except ValueError:
        raise Misuse("A node's id is a UUID or `root`, and a path is Unicode text") from None


def part_of(node: NodeName, path: str) -> Ref | None:
    """None for the whole tree, which for a guest means all that is shared."""
    return None if (node, path.strip("/")) == ("root", "") else ref_of(node, path)


async def _ref(
    node: Annotated[NodeName, Path(alias="nodeId")],
    path: Annotated[str, Query(description="From that node. Empty for the node itself.")] = "",
) -> Ref:
    return ref_of(node, path)


async def _expect(
    if_match: Annotated[str | None, Header()] = None, if_none_match: Annotated[str, Header()] = ""
) -> Expect:
    if if_match == "":  # A script's unset variable must not turn into a blind write.
        raise Misuse("If-Match is empty", "Give an ETag, or leave the header out")
    return Expect(if_match or "", if_none_match)


async def _page(cursor: str = "", limit: Limit = DEFAULT_ITEMS) -> tuple[str, int]:
    return cursor, limit


ThePage = Annotated[tuple[str, int], Depends(_page)]
TheRef = Annotated[Ref, Depends(_ref)]
Expected = Annotated[Expect, Depends(_expect)]
