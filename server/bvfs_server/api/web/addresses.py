"""A page's address is `/PAGE/PATH`. The path is quoted bytes, since a name need not be UTF-8."""

from typing import Annotated
from urllib.parse import quote, unquote_to_bytes, urlencode

from fastapi import Depends, Request
from fastapi.responses import RedirectResponse

from bvfs_server.services.sharing.access import Ref


def address(page: str, path: bytes = b"", **query: object) -> str:
    return f"/{page}/{quote(path.strip(b'/'))}" + (f"?{urlencode(query)}" if query else "")


def go_to(page: str, path: bytes = b"", **query: object) -> RedirectResponse:
    return RedirectResponse(address(page, path, **query), 303)


async def _ref(request: Request) -> Ref:
    names = unquote_to_bytes(request.scope["raw_path"]).split(b"/")[2:]
    return Ref(path=b"/".join(filter(None, names)))


TheRef = Annotated[Ref, Depends(_ref)]
