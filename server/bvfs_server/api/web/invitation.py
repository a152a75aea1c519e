"""The page at which someone who was invited, or whose password is reset, sets a password."""

import secrets

from fastapi import Request, Response

from bvfs_server.api.context import TheServer, address_of, root_of
from bvfs_server.api.web.proofs import COOKIE, FROM_ANY_TAB
from bvfs_server.api.web.review import PATH as REVIEW
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.signing_in import Text, enter, start_of, strangers_page
from bvfs_server.errors import Invalid
from bvfs_server.services.accounts import invitations, sessions
from bvfs_server.services.accounts.invitations import NoInvitation
from bvfs_server.services.people import passwords, review
from bvfs_server.services.server import Server

_ROUTE = f"{invitations.PATH}/{{secret}}"

router = page_router()


def typed_twice(password: str, again: str) -> str:
    if again != password:
        raise Invalid("The two passwords differ", "Type them again")
    return password


@router.get(_ROUTE)
def invitation(request: Request, server: TheServer, secret: str) -> Response:
    return _form(request, server, secret)


@router.post(_ROUTE, dependencies=FROM_ANY_TAB)
def set_password(
    request: Request, server: TheServer, secret: str, password: Text = "", password_again: Text = ""
) -> Response:
    try:
        password = typed_twice(password, password_again)
        is_reset = passwords.open_link(server, secret, address_of(request)).link.is_reset
        begun = passwords.use_link(server, secret, password, address_of(request))
    except (Invalid, NoInvitation) as error:
        return _form(request, server, secret, error.cause)
    sessions.sign_out(server, request.cookies.get(COOKIE, ""))
    told = "Your password is set, and you are signed in."
    has_shared = is_reset and any(review.of(server.pool, sessions.authenticate(server, begun)))
    start = REVIEW if has_shared else start_of(server, begun)
    return enter(request, begun, root_of(request) + start, told)


def _form(request: Request, server: Server, secret: str, error: str = "") -> Response:
    try:
        link, user = passwords.open_link(server, secret, address_of(request))
    except NoInvitation:
        return strangers_page(request, "invitation.html", 404, link=None)
    values = {"link": link, "user": user, "error": error, "drawn": secrets.token_hex(8)}
    return strangers_page(request, "invitation.html", 400 if error else 200, **values)
