"""The Files service, reading the present: resolve, list and download."""

import errno
from collections.abc import Iterator
from itertools import accumulate, dropwhile
from typing import NamedTuple
from uuid import UUID

from cachetools import LRUCache

from bvfs.catalog.rows import Rows
from bvfs.model.errors import Refused
from bvfs.model.ids import NodeId
from bvfs.model.records import Content, Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs_server.db.pool import Unheld
from bvfs_server.errors import Forbidden, Invalid
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.pages import DEFAULT_ITEMS, ListPage, page_of, page_start
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate, may

_CACHED_CHUNKS = 4


class TreeItem(NamedTuple):
    path: bytes
    node: Node

    @property
    def etag(self) -> str:
        return etag_of(self.node.id, self.node.version)


class Download(NamedTuple):
    """Proof that the caller may read these bytes."""

    tenant: UUID
    path: bytes
    etag: str
    content: Content


def etag_of(node: NodeId, version: int) -> str:
    """It names the node too, since an editor's save puts a new one under the old name."""
    return f'"{node.hex()}-{version}"'


def resolve(server: Server, caller: Caller, ref: Ref) -> TreeItem:
    with server.pool.reading(caller.tenant) as rows:
        place = locate(rows, caller, Right.VIEW, ref)
        return TreeItem(place.path, place.require())


def rights(server: Server, caller: Caller, ref: Ref) -> set[Right]:
    """What the caller may do there, so that a page offers nothing that would be refused."""
    with server.pool.reading(caller.tenant) as rows:
        return _rights(rows, caller, ref)


def bearings(server: Server, caller: Caller, path: bytes) -> tuple[set[Right], list[bytes]]:
    """The caller's `rights` there, and the folders above it that they may see, from the top."""
    folders = accumulate(paths.parts(path)[:-1], paths.join)
    with server.pool.reading(caller.tenant) as rows:
        seen = dropwhile(lambda folder: not _rights(rows, caller, Ref(path=folder)), folders)
        return _rights(rows, caller, Ref(path=path)), list(seen)


def _rights(rows: Rows, caller: Caller, ref: Ref) -> set[Right]:
    try:
        node = locate(rows, caller, Right.VIEW, ref).nearest
    except Forbidden:
        return set()
    return {right for right in Right if may(rows, caller, right, node.id)}


def children(
    server: Server, caller: Caller, ref: Ref, cursor: str = "", limit: int = DEFAULT_ITEMS
) -> ListPage[TreeItem]:
    """In the order of the names' bytes."""
    after = page_start(cursor, limit)
    with server.pool.reading(caller.tenant) as rows:
        place = locate(rows, caller, Right.VIEW, ref)
        if not place.require().is_folder:
            raise Refused(errno.ENOTDIR, place.path)
        found = rows.listing(place.require().id, after, limit + 1)
    return page_of(
        [(key, TreeItem(paths.join(place.path, key), node)) for key, node in found], limit
    )


def download(server: Server, caller: Caller, ref: Ref) -> Download:
    with server.pool.reading(caller.tenant) as rows:
        place = locate(rows, caller, Right.VIEW, ref)
        node = place.require()
        if node.is_folder:
            raise Refused(errno.EISDIR, place.path)
        if not node.is_file:
            raise Invalid(f"{shown(place.path)} is not a regular file")
        return download_of(rows, caller, TreeItem(place.path, node))


def download_of(rows: Rows, caller: Caller, file: TreeItem) -> Download:
    """For a regular file that the caller may see."""
    return Download(caller.tenant, file.path, file.etag, rows.content(file.node))


def read(server: Server, found: Download, span: range | None = None) -> Iterator[bytes]:
    """The bytes, each checked against its hash. A slow reader holds no connection."""
    reader = server.reader_of(found.tenant, Rows(Unheld(server.pool, found.tenant)))
    reader.cache = LRUCache(_CACHED_CHUNKS)
    span = range(found.content.size) if span is None else span
    return map(bytes, reader.stream(found.content, span.start, span.stop))
