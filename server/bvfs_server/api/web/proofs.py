"""Each form carries a proof that it was sent from one of these pages, and not by another site."""

import hmac
from typing import Annotated

from fastapi import Depends, Form, Request

from bvfs_server.api.context import TheServer, origin_of, root_of
from bvfs_server.errors import Forbidden
from bvfs_server.services.server import Server

COOKIE = "bvfs_session"


class Unproved(Forbidden):
    def __init__(self) -> None:
        cause = "The form is out of date, or came from another site"
        super().__init__(cause, "Go back, load the page again, and send it once more")


def proof_of(server: Server, cookie: str) -> str:
    """Every form carries it. Another site can read neither it nor the cookie."""
    return server.sign(b"form\n" + cookie.encode()).hex()


def is_from_here(request: Request) -> bool:
    """A neighbouring subdomain can plant a cookie whose proof it knows, but not this header."""
    return request.headers.get("sec-fetch-site", "same-origin") == "same-origin"


def require_proof(request: Request, server: TheServer, proof: Annotated[str, Form()] = "") -> None:
    cookie = request.cookies.get(COOKIE, "")
    is_proved = hmac.compare_digest(proof.encode(), proof_of(server, cookie).encode())
    if not (cookie and is_from_here(request) and is_proved):
        raise Unproved


def _require_own_page(
    request: Request, server: TheServer, proof: Annotated[str, Form()] = ""
) -> None:
    """Browsers name the sending page's origin, whatever another tab did to the cookie."""
    is_ours = request.headers.get("origin") == origin_of(request).removesuffix(root_of(request))
    if not (is_ours or request.headers.get("sec-fetch-site") == "same-origin"):
        require_proof(request, server, proof)


PROVED = [Depends(require_proof)]
FROM_ANY_TAB = [Depends(_require_own_page)]  # For the forms that begin and end a session.
