"""Who is asking for a page and at which address, and how a page or a form answers them."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated
from urllib.parse import quote, unquote_to_bytes, urlencode

from fastapi import Depends, Request, Response
from starlette.datastructures import URL

from bvfs.model.activities import spelled
from bvfs.protocol.space_names import prefix_of
from bvfs_server.api.context import TheServer, root_of, space_of
from bvfs_server.api.rendering import page
from bvfs_server.api.web.notices import PARAMETER, PageNotice, notice_of
from bvfs_server.api.web.proofs import COOKIE, proof_of
from bvfs_server.services.accounts import sessions
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref


def home_of(request: Request) -> str:
    """What the addresses of this space's pages start with."""
    return root_of(request) + prefix_of(space_of(request))


def sender_of(request: Request) -> str | None:
    """The address of the page that a form was sent from, if the browser tells."""
    try:
        sender = URL(request.headers.get("referer", "")).remove_query_params(PARAMETER)
    except ValueError:
        return None
    first, _, _ = sender.path.removeprefix(root_of(request))[1:].partition("/")
    is_page = first.replace("-", "").isalpha()
    return str(URL(path=sender.path, query=sender.query)) if is_page else None


# The entries of the list of pages, each with the other pages that belong to it.
_SECTIONS = {
    "files": "conflict copy delete diff edit move rename tag tags versions",
    "timeline": "activity as-it-was go-back past since",
    "trash": "erase",
    "people": "person",
    "spaces": "members",
}


def _section_of(page: str) -> str:
    return next((name for name, pages in _SECTIONS.items() if page in pages.split()), page)


@dataclass(frozen=True)
class PageVisit:
    request: Request
    server: Server
    caller: Caller

    @property
    def back(self) -> str | None:
        return sender_of(self.request)

    def address(self, page: str, path: bytes = b"", /, **query: object) -> str:
        """It is `/PAGE/PATH`. The path is quoted bytes, since a name need not be UTF-8."""
        asked = urlencode({name: value for name, value in query.items() if value is not None})
        return f"{home_of(self.request)}/{page}/{quote(path.strip(b'/'))}?{asked}".removesuffix("?")

    def address_of(self, page: str, **query: str) -> str:
        """For a page that is about no path."""
        return f"{home_of(self.request)}/{page}?{urlencode(query)}".removesuffix("?")

    def page(self, template: str, status: int = 200, /, **values: object) -> Response:
        frame = {
            "user": self.caller,
            "proof": proof_of(self.server, self.request.cookies[COOKIE]),
            "drawn": secrets.token_hex(8),
            "notice": notice_of(self.request),
            "home": home_of(self.request),
            "section": _section_of(self.request.scope["path"].split("/")[1]),
            "address": self.address,
        }
        headers = {"Referrer-Policy": "same-origin"}  # So that a form's answer can lead back.
        return page(self.request, f"web/{template}", status, headers, **frame, **values)

    def page_about(self, path: bytes, template: str, /, **values: object) -> Response:
        """A page whose heading has the path, the folders above it, and what may be done there."""
        rights, above = browsing.bearings(self.server, self.caller, path)
        may = {right.name.lower() for right in rights}
        return self.page(template, path=path, above=above, may=may, **values)

    def done(
        self,
        address: str,
        text: str,
        *,
        undo: bool = False,
        secret: str = "",
        lines: Sequence[str] = (),
        is_error: bool = False,
    ) -> Response:
        """Leads to a page that says what happened. `undo` offers to take this request back."""
        by = self.caller.activity if undo and not self.caller.is_guest else None
        notice = PageNotice(text, is_error, list(lines), secret, spelled(by.id) if by else "")
        return notice.lead_to(self.request, address)


def visit_of(request: Request, server: TheServer) -> PageVisit:
    cookie = request.cookies.get(COOKIE, "")
    # A folder's thumbnails must not use up what its reader's pages and mounts need.
    kind = "previews" if "part" in request.query_params else "requests"
    caller = sessions.authenticate(server, cookie, space_of(request), kind).through("web")
    request.state.visit = visit = PageVisit(request, server, caller)
    return visit


async def _ref(request: Request) -> Ref:
    names = unquote_to_bytes(request.scope["raw_path"]).split(b"/")[2:]
    return Ref(path=b"/".join(filter(None, names)))


TheVisit = Annotated[PageVisit, Depends(visit_of)]
TheRef = Annotated[Ref, Depends(_ref)]
