"""A folder's page, and what a guest sees in place of the top folder."""

from fastapi import Request, Response
from fastapi.responses import RedirectResponse

from bvfs.model.errors import Refused
from bvfs_server.api import downloads
from bvfs_server.api.paging import ThePaging
from bvfs_server.api.web import viewing
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.selecting import TheChosen, kept_of
from bvfs_server.api.web.visits import TheRef, TheVisit, home_of
from bvfs_server.services.files import browsing, overview, trash_items
from bvfs_server.services.sharing.access import Ref, Right

router = page_router()


@router.get("/")
def home(request: Request) -> Response:
    return RedirectResponse(f"{home_of(request)}/files/", 303)


@router.get("/files/{path:path}")
def browse(visit: TheVisit, ref: TheRef, paging: ThePaging, version: int | None = None) -> Response:
    server, caller = visit.server, visit.caller
    if version is not None:
        return viewing.version_page(visit, ref, version)
    if not ref.path and not browsing.rights(server, caller, ref):
        return visit.page("shared.html", shares=overview.shared_with(server, caller))
    try:
        item, found = overview.at(server, caller, ref, paging)
    except Refused:
        if page := viewing.gone_page(visit, ref):
            return page
        if not caller.is_guest and trash_items.look_inside(server, caller, ref, None, "", 1):
            return RedirectResponse(visit.address("trash", ref.path), 303)
        raise
    if isinstance(found, overview.FileOverview):
        return viewing.file_page(visit, found)
    values = {"node": item.node, "found": found, "kept": kept_of(paging)}
    return visit.page_about(item.path, "folder.html", **values)


@router.get("/zip/{path:path}")
def download_selection(visit: TheVisit, chosen: TheChosen) -> Response:
    selected = chosen.resolve(Right.VIEW)
    request, server, caller, folder = visit.request, visit.server, visit.caller, selected.folder
    return downloads.send_zip(request, server, caller, Ref(path=folder), folder, selected.names)
