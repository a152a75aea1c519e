"""What every page's route does: strangers sign in, and a refusal stands where the user looks."""

from collections.abc import Callable, Coroutine
from typing import Any
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool

from bvfs.model.errors import BvfsError
from bvfs.protocol.space_names import prefix_of
from bvfs_server.api import failures, wording
from bvfs_server.api.context import root_of, space_of
from bvfs_server.api.rendering import is_browser
from bvfs_server.api.web import repeats
from bvfs_server.api.web.notices import PageNotice, passed_on
from bvfs_server.api.web.proofs import Unproved, is_from_here
from bvfs_server.api.web.visits import PageVisit, sender_of, visit_of
from bvfs_server.errors import Unauthenticated

SIGN_IN = "/sign-in"
_TYPED_CHARACTERS = 4096


class _PageRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def attempt(request: Request) -> Response:
            try:
                return passed_on(request, await handle(request))
            except Unauthenticated:
                raise
            except (BvfsError, RequestValidationError) as error:
                visit: PageVisit | None = getattr(request.state, "visit", None)
                if isinstance(error, Unproved) and is_from_here(request):
                    # The user has signed out in another tab, and perhaps in again.
                    visit = await run_in_threadpool(visit_of, request, request.app.state.server)
                if visit is None or not is_browser(request):
                    raise
                fields = await repeats.fields_of(request)
                return await run_in_threadpool(_refuse, visit, error, dict(fields))

        async def answer(request: Request) -> Response:
            failures.word_for_people(request)
            try:
                return await repeats.once(request, lambda: attempt(request))
            except Unauthenticated:
                return _to_sign_in(request)

        return answer


def _refuse(
    visit: PageVisit, error: BvfsError | RequestValidationError, fields: dict[str, str]
) -> Response:
    """A form's refusal leads back to the form. Any other has a page of its own."""
    if isinstance(error, RequestValidationError):
        error, status = failures.first_of(error, on_page=True), 422
    elif failures.may_pass(error):
        raise error
    else:
        status = failures.status_of(error)
    if visit.request.method != "POST" or not visit.back or not is_from_here(visit.request):
        return visit.page("refusal.html", status, error=wording.plain(error))
    text = wording.sentence(error)
    typed = {
        name: value and "typed" if "password" in name else value[:_TYPED_CHARACTERS]
        for name, value in fields.items()
    }
    notice = PageNotice(text, is_error=True, form=fields.get("form", ""), fields=typed)
    return notice.lead_to(visit.request, visit.back)


def _to_sign_in(request: Request) -> Response:
    root = root_of(request)
    query: dict[str, str | bytes]
    if request.method == "POST":
        query = {"to": (sender_of(request) or "").removeprefix(root), "ended": "1"}
    else:
        asked = filter(None, (request.scope["raw_path"], request.scope["query_string"]))
        query = {"to": prefix_of(space_of(request)).encode() + b"?".join(asked)}
    return RedirectResponse(f"{root}{SIGN_IN}?{urlencode(query)}", 303)


def page_router() -> APIRouter:
    return APIRouter(route_class=_PageRoute, include_in_schema=False)
