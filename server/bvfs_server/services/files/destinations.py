"""The folders among which a reader chooses where something goes."""

from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.ids import ROOT, NodeId
from bvfs.namespace import paths
from bvfs_server.errors import Forbidden
from bvfs_server.services.accounts.callers import Caller, Permission
from bvfs_server.services.files import listings
from bvfs_server.services.files.listings import FolderListing, ListedItem, Paging
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate, may


class FolderChoice(NamedTuple):
    node: NodeId
    trail: list[tuple[bytes, NodeId]]  # Down to it, as far as the caller sees, without the top.
    folders: FolderListing
    may_edit: bool


def at(server: Server, caller: Caller, ref: Ref, page: int) -> FolderChoice:
    """Outside their shares, a guest gets the shared folders that they may edit."""
    paging = Paging(page=page)
    with server.pool.session(caller.tenant, steady=True) as session:
        rows = Rows(session)
        try:
            place = locate(rows, caller, Right.VIEW, ref)
        except Forbidden:
            return FolderChoice(ROOT, [], listings.arranged(_shared(rows, caller), paging), False)
        node = place.require()
        folders = listings.read(session, place.path, node, paging, only_folders=True)
        above = zip(paths.parts(place.path)[::-1], paths.ancestry(rows, node.id), strict=False)
        trail = [(name, each) for name, each in above if may(rows, caller, Right.VIEW, each)]
        return FolderChoice(node.id, trail[::-1], folders, may(rows, caller, Right.EDIT, node.id))


def _shared(rows: Rows, caller: Caller) -> list[ListedItem]:
    nodes = map(rows.node, {grant.node for grant in caller.granted(Permission.EDIT)})
    found = ((paths.path_of(rows, node.id), node) for node in nodes if node.is_folder)
    return [ListedItem(path, node, "") for path, node in found if path]
