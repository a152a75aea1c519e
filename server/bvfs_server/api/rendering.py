"""Web pages from templates. Every value is escaped, and a page runs only the scripts it names."""

import secrets
from collections.abc import Mapping

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from bvfs.model.text import for_reading, shown
from bvfs.model.units import counted, format_size
from bvfs.namespace import paths
from bvfs_server.api import assets
from bvfs_server.api.context import root_of
from bvfs_server.api.shapes import moment
from bvfs_server.services.files.kinds import kind_of


def _time(ns: int) -> Markup:
    """The page's script turns it into the reader's own time."""
    tag = Markup('<time datetime="{0:%Y-%m-%dT%H:%M:%SZ}">{0:%Y-%m-%d %H:%M} UTC</time>')
    return tag.format(moment(ns))


_TEMPLATES = Environment(
    loader=PackageLoader("bvfs_server.api"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(
    name=shown,
    text=for_reading,
    folder=lambda path: paths.split(path)[0],
    last_name=lambda path: shown(paths.split(path)[1]),
    kind=kind_of,
    counted=counted,
    size=format_size,
    time=_time,
)
# Users' files come from this origin too, so a script or a style needs the page's nonce.
_POLICY = (
    "default-src 'none'; script-src 'nonce-{0}'; style-src 'nonce-{0}'; img-src 'self'; "
    "media-src 'self'; connect-src 'self'; form-action 'self'; frame-ancestors 'none'; "
    "base-uri 'none'"
)
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",  # A link's address is its secret, and proxies log this.
    "X-Robots-Tag": "noindex",
    "Cache-Control": "no-store",
}


def is_browser(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "")


def page(
    request: Request,
    template: str,
    status: int = 200,
    headers: Mapping[str, str] | None = None,
    /,
    **values: object,
) -> HTMLResponse:
    nonce, root = secrets.token_hex(16), root_of(request)
    frame = {"nonce": nonce, "root": root, "assets": root + assets.FOLDER}
    text = _TEMPLATES.get_template(template).render(**frame, **values)
    policy = {"Content-Security-Policy": _POLICY.format(nonce)}
    return HTMLResponse(text, status, {**_HEADERS, **policy, **(headers or {})})
