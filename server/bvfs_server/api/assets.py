"""The pages' style sheet and scripts. Their address has their digest, so browsers keep them."""

from hashlib import sha256
from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, Response

from bvfs_server.errors import NotFound

_SOURCES = {
    each.name: each.read_bytes() for each in files(__package__).joinpath("static").iterdir()
}
_KINDS = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
# The sheets are sent as one. `base.css` comes first, and the others build on it.
_ORDER = sorted(_SOURCES, key=lambda name: (name != "base.css", name))
_ASSETS = {name: _SOURCES[name] for name in _ORDER if not name.endswith(".css")}
_ASSETS["style.css"] = b"".join(_SOURCES[name] for name in _ORDER if name.endswith(".css"))
_DIGEST = sha256(repr(_ASSETS).encode()).hexdigest()[:16]
FOLDER = f"/static/{_DIGEST}"

router = APIRouter(include_in_schema=False)


@router.get("/static/{digest}/{name}")
async def asset(digest: str, name: str) -> Response:
    """During an upgrade, a page of one server may ask another, whose answer must not be kept."""
    if name not in _ASSETS:
        raise NotFound("such page")
    keeping = "max-age=31536000, immutable" if digest == _DIGEST else "no-store"
    headers = {"Cache-Control": keeping, "X-Content-Type-Options": "nosniff"}
    return Response(_ASSETS[name], headers=headers, media_type=_KINDS[Path(name).suffix])
