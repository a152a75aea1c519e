"""What the server has yet to do with a file, and whether its own disk has the file's bytes."""

from collections.abc import Sequence
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import quarantine
from bvfs.content.reader import Reader
from bvfs.model.records import Location, Node
from bvfs_server.db import sites
from bvfs_server.db.connections import DbSession
from bvfs_server.db.sites import HOME, Site
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.server import Server

PROCESSING, READY, DAMAGED = "processing", "ready", "damaged"

Presence = tuple[str, bool]
"""A status, and whether the bytes are local."""

# One round trip, since most answers need no more. A path's hash is its id in the index.
_SURVEY = """SELECT
    ARRAY(SELECT a.node FROM unnest(?1::bytea[], ?2::bigint[], ?3::bytea[]) a (node, number, path)
        WHERE (SELECT seq FROM version WHERE node = a.node AND number = a.number) > coalesce(
            (SELECT c.seq FROM search_cursor c, head h WHERE c.epoch = h.epoch), 0)
        OR (SELECT NOT c.is_read FROM search_file f JOIN search_content c ON c.key = f.content
            WHERE f.id = sha256(a.path) AND f.node = a.node)),
    EXISTS (SELECT FROM quarantine), EXISTS (SELECT FROM site)"""


def of_items(server: Server, tenant: UUID, items: Sequence[TreeItem]) -> list[Presence]:
    """It reads no content."""
    saved = [(node.id, node.version, path) for path, node in items if node.version]
    if not saved:
        return [(READY, True)] * len(items)
    with server.pool.session(tenant) as session:
        [(unread, has_damage, has_sites)] = session.query(
            _SURVEY, *map(list, zip(*saved, strict=True))
        )
        reader, waiting = server.reader_of(tenant, Rows(session)), set(unread)

        def presence(node: Node) -> Presence:
            status = PROCESSING if node.id in waiting else READY
            local = _is_folder(server, HOME)
            if has_damage or has_sites:
                places = _places(reader, node)
                if has_damage and any(quarantine.holds_all(reader.rows, p) for p in places):
                    status = DAMAGED
                local = _is_local(server, session, places)
            return status, local or not node.allocated

        return [presence(node) for _, node in items]


def _places(reader: Reader, node: Node) -> list[list[Location]]:
    """The copies of each of its chunks. A deleted file's content may have been erased."""
    content = reader.rows.version(node.id, node.version).content if node.version else None
    runs = reader.runs(content) if content else ()
    return [reader.locate(chunk) for chunk in {run.chunk for run in runs if run.chunk}]


def _is_local(server: Server, session: DbSession, places: list[list[Location]]) -> bool:
    packs = sites.of_packs(session, {copy.pack for copies in places for copy in copies})
    near = {pack for pack, at in packs.items() if any(_is_folder(server, site) for site in at)}
    return all(any(copy.pack in near for copy in copies) for copies in places)


def _is_folder(server: Server, site: Site) -> bool:
    return (site.url or server.settings.store_url).startswith("file:")
