"""A file's page, also at an older version or when it is deleted, and its bytes."""

from fastapi import Response

from bvfs_server.api import downloads, previews
from bvfs_server.api.web.routes import page_router
from bvfs_server.api.web.visits import PageVisit, TheRef, TheVisit
from bvfs_server.services.files import browsing, history, last_seen, past_trees, retyping
from bvfs_server.services.files.browsing import Download, TreeItem
from bvfs_server.services.files.overview import FileOverview
from bvfs_server.services.sharing.access import Ref

router = page_router()


def file_page(visit: PageVisit, file: FileOverview) -> Response:
    values: dict[str, object] = {
        "about": file.about,
        "copies": file.copies,
        "node": file.about.node,
    }
    values["before"], values["after"] = file.neighbours
    if file.download:
        values["preview"] = preview = _preview(visit, file.download)
        values["is_typable"] = retyping.is_typable(file.download, preview.of.head)
    return visit.page_about(file.about.path, "file.html", **values)


def version_page(visit: PageVisit, ref: Ref, version: int) -> Response:
    server, caller = visit.server, visit.caller
    saved, found = history.one_version(server, caller, ref, version)
    now = past_trees.now_at(server, caller, ref).node
    values = {
        "saved": saved,
        "is_there": now is not None,
        "is_present": now and TreeItem(found.path, now).etag == found.etag,
        "preview": _preview(visit, found, version),
    }
    return visit.page_about(found.path, "version.html", **values)


def gone_page(visit: PageVisit, ref: Ref) -> Response | None:
    """For a name that holds nothing. None unless there is a file to tell of."""
    if not (gone := last_seen.of(visit.server, visit.caller, ref)):
        return None
    preview = None
    if gone.version and not gone.moved_to:
        found = history.download(visit.server, visit.caller, ref, gone.version)
        preview = _preview(visit, found, gone.version)
    return visit.page_about(gone.path, "gone.html", gone=gone, preview=preview)


def _preview(
    visit: PageVisit, found: Download, version: int | None = None
) -> previews.ShownPreview:
    def parts_at(path: bytes) -> str:
        return visit.address("preview", path, version=version if path == found.path else None)

    return previews.of(visit.server, found, parts_at, lambda path: visit.address("files", path))


@router.get("/preview/{path:path}")
def part_of_preview(
    visit: TheVisit, ref: TheRef, part: str, version: int | None = None
) -> Response:
    found = history.download(visit.server, visit.caller, ref, version)
    return previews.send(visit.request, visit.server, found, part)


@router.get("/download/{path:path}")
def download(visit: TheVisit, ref: TheRef, version: int | None = None) -> Response:
    request, server, caller = visit.request, visit.server, visit.caller
    if version is None and (item := browsing.resolve(server, caller, ref)).node.is_folder:
        return downloads.send_zip(request, server, caller, ref, item.path)
    return downloads.send(request, server, history.download(server, caller, ref, version))
