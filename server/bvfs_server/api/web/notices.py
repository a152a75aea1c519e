"""What a form's answer tells the user, on the page to which it leads."""

import secrets
from dataclasses import asdict, dataclass, field

from fastapi import Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import URL

from bvfs_server.api.web.keepsakes import Keepsake

PARAMETER = "notice"
_SECONDS = 300


@dataclass
class PageNotice:
    text: str = ""
    is_error: bool = False
    lines: list[str] = field(default_factory=list)  # A list under the text.
    secret: str = ""  # To be copied. It must not travel in an address, and cannot be had again.
    undo: str = ""  # The activity that its button takes back.
    form: str = ""  # The id of the form that was refused,
    fields: dict[str, str] = field(default_factory=dict)  # and what was typed there.
    is_shown: bool = False

    def typed(self, form: str, name: str, otherwise: object = "") -> object:
        return self.fields.get(name, "") if self.form == form else otherwise

    def take(self, form: str | None) -> bool:
        """Whether it stands in this form. If no form takes it, the top of the page shows it."""
        self.is_shown |= (is_its := self.form == form)
        return is_its

    def lead_to(self, request: Request, address: str) -> RedirectResponse:
        Keepsake(request, name := secrets.token_hex(8)).put(asdict(self), _SECONDS)
        return RedirectResponse(URL(address).include_query_params(**{PARAMETER: name}), 303)


def notice_of(request: Request) -> PageNotice:
    name = request.query_params.get(PARAMETER)
    return PageNotice(**(name and Keepsake(request, name).get()) or {})


def passed_on(request: Request, response: Response) -> Response:
    """The page that was to show a notice may lead on, as a deleted folder's does to the trash."""
    name, address = request.query_params.get(PARAMETER), response.headers.get("location")
    if name and address and request.method == "GET":
        response.headers["location"] = str(URL(address).include_query_params(**{PARAMETER: name}))
    return response


def shortened(lines: list[str], most: int = 5) -> list[str]:
    more = len(lines) - most
    return [*lines[:most], f"and {more:,} more"] if more > 1 else lines
