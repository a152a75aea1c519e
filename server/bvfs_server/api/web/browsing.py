"""A folder, and what is done to the things in it."""

from typing import Annotated

from fastapi import Form, Request, Response
from fastapi.responses import RedirectResponse

from bvfs.model.errors import Refused
from bvfs.namespace import paths
from bvfs_server.api.web import viewing
from bvfs_server.api.web.notices import quoted
from bvfs_server.api.web.proofs import PROVED
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit, home_of
from bvfs_server.services.files import browsing, edits
from bvfs_server.services.pages import PAGE_ITEMS
from bvfs_server.services.sharing import shares
from bvfs_server.services.sharing.access import Ref

router = page_router()


@router.get("/")
def home(request: Request) -> Response:
    return RedirectResponse(f"{home_of(request)}/files/", 303)


@router.get("/files/{path:path}")
def browse(visit: TheVisit, ref: TheRef, cursor: str = "", version: int | None = None) -> Response:
    server, caller = visit.server, visit.caller
    if version is not None:
        return viewing.version_page(visit, ref, version)
    if not ref.path and not browsing.rights(server, caller, ref):
        return _shared_with(visit)
    try:
        item = browsing.resolve(server, caller, ref)
    except Refused:
        if page := viewing.gone_page(visit, ref):
            return page
        raise
    if not item.node.is_folder:
        return viewing.file_page(visit, item)
    found, following = browsing.children(server, caller, ref, cursor, PAGE_ITEMS)
    found.sort(key=lambda each: (not each.node.is_folder, each.path.lower()))
    return visit.page_about(item.path, "folder.html", node=item.node, items=found, next=following)


def _shared_with(visit: PageVisit) -> Response:
    every = shares.every(visit.server.pool, visit.caller)
    held = [share for share in every if share.user == visit.caller.email and share.path]
    return visit.page("shared.html", shares=held)


@router.post("/new-folder/{path:path}", dependencies=PROVED)
def make_folder(visit: TheVisit, ref: TheRef, name: Annotated[str, Form()] = "") -> Response:
    paths.check_name(name.encode())
    inside = Ref(path=paths.join(ref.path, name.encode()))
    path = edits.make_folder(visit.server, visit.caller, inside).path
    return visit.done(visit.address("files", path), f"Made the folder {quoted(path)}.")


@router.post("/delete/{path:path}", dependencies=PROVED)
def delete(visit: TheVisit, ref: TheRef) -> Response:
    edits.trash(visit.server, visit.caller, ref)
    folder = visit.address("files", paths.split(ref.path)[0])
    return visit.done(folder, f"Moved {quoted(ref.path)} to the trash.", undo=True)
