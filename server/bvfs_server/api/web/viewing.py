"""A file's page, and its bytes."""

from fastapi import Response

from bvfs_server.api import downloads
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit
from bvfs_server.services.files import browsing, history, previews
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.sharing.access import Ref

router = page_router()


def file_page(visit: PageVisit, item: TreeItem) -> Response:
    ref = Ref(path=item.path)
    opening = previews.opening(visit.server, visit.caller, ref) if item.node.is_file else None
    return visit.page_about(item.path, "file.html", node=item.node, opening=opening)


@router.get("/download/{path:path}")
def download(visit: TheVisit, ref: TheRef, version: int | None = None) -> Response:
    request, server, caller = visit.request, visit.server, visit.caller
    if version is None and (item := browsing.resolve(server, caller, ref)).node.is_folder:
        return downloads.send_zip(request, server, caller, ref, item.path)
    return downloads.send(request, server, history.download(server, caller, ref, version))
