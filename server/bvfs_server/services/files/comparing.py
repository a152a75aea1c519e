"""The Files service, showing a reader how two states of a file differ."""

import errno
from itertools import islice
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.decoding import decode, encoding_of
from bvfs.model.errors import PlainError
from bvfs.model.ids import NodeId
from bvfs.model.limits import MIB
from bvfs.model.records import EMPTY, Content, Node
from bvfs.namespace import paths
from bvfs.namespace.history import version_log
from bvfs.namespace.history.diff import Difference, DiffKind
from bvfs.namespace.textdiff import hunks
from bvfs_server.errors import NotFound
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing
from bvfs_server.services.files.browsing import Download
from bvfs_server.services.files.kinds import kind_of
from bvfs_server.services.pages import ListPage, page_of, page_start
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate

COMPARED_BYTES = MIB
DIFF_LINES = 5000
LINE_CHARACTERS = 2000
FILES_A_PAGE = 20
_LINES_AMONG_OTHERS = 200


class FileState(NamedTuple):
    node: NodeId
    version: int  # Within that node.
    size: int
    content: Content | None  # None if it was erased.
    target: bytes | None = None  # A symbolic link's.

    @classmethod
    def of(cls, rows: Rows, node: Node) -> "FileState":
        return cls(node.id, node.version, node.size, rows.kept_content(node), node.target)


class ShownChange(NamedTuple):
    path: bytes
    kind: DiffKind
    old: FileState | None
    new: FileState | None
    old_path: bytes
    lines: list[str] | None = None  # The hunks of a unified diff. None if there can be none.
    is_whole: bool = True

    @property
    def sides(self) -> list[FileState]:
        return [side for side in (self.old, self.new) if side]

    @property
    def is_erased(self) -> bool:
        return any(side.content is None for side in self.sides)

    @property
    def is_large(self) -> bool:
        return any(side.size > COMPARED_BYTES for side in self.sides)

    @property
    def has_same_bytes(self) -> bool:
        old, new = (side and side.content for side in (self.old, self.new))
        return bool(old and new and old.same_bytes(new))


def paged(top: bytes, found: list[Difference], cursor: str, limit: int) -> ListPage[Difference]:
    """With whole paths, for those that start at `top`."""
    after = page_start(cursor, limit)
    whole = (
        each._replace(path=paths.join(top, each.path), old_path=paths.join(top, each.old_path))
        for each in found
    )
    keyed = {each.path + b"\0" + each.kind.encode(): each for each in whole}
    return page_of([(key, keyed[key]) for key in sorted(keyed) if key > after][: limit + 1], limit)


def shown_changes(server: Server, caller: Caller, page: list[Difference]) -> list[ShownChange]:
    """For changes that the caller may see."""
    with server.pool.reading(caller.tenant) as rows:

        def state(node: Node | None) -> FileState | None:
            return FileState.of(rows, node) if node else None

        changes = [
            ShownChange(path, kind, state(old), state(new), old_path)
            for path, kind, old, new, old_path in page
        ]
    most = _LINES_AMONG_OTHERS if changes[1:] else DIFF_LINES
    return [with_lines(server, caller, each, most) for each in changes]


def of_versions(server: Server, caller: Caller, ref: Ref, old: int, new: int) -> ShownChange:
    """By the numbers of the file's history."""
    with server.pool.reading(caller.tenant) as rows:
        path = locate(rows, caller, Right.PAST, ref).path
        found = [version_log.numbered(rows, path, number) for number in (old, new)]
    first, second = (FileState(each.node, each.number, each.size, each.content) for each in found)
    change = ShownChange(path, DiffKind.MODIFIED, first, second, path)
    return with_lines(server, caller, change)


def download(server: Server, caller: Caller, ref: Ref, node: NodeId, version: int) -> Download:
    """The bytes of a `FileState`. The path only names them, since a member may read all."""
    with server.pool.reading(caller.tenant) as rows:
        path, file = locate(rows, caller, Right.PAST, ref).path, rows.find_node(node)
        if not (file and file.is_file and 0 <= version <= file.version):
            raise NotFound("such version of this file")
        content = rows.version(node, version).content if version else EMPTY
    if content is None:
        raise PlainError(errno.ENODATA, "This version of the file was erased")
    return Download(caller.tenant, path, browsing.etag_of(node, version), content)


def with_lines(
    server: Server, caller: Caller, change: ShownChange, most: int = DIFF_LINES
) -> ShownChange:
    """Whatever the encodings and line ends. The caller may read both sides."""
    if change.is_erased or change.is_large or not kind_of(change.path).may_be_text:
        return change
    if change.has_same_bytes:
        return change._replace(lines=[])
    texts = []
    for side in change.old, change.new:
        file = Download(caller.tenant, change.path, "", (side and side.content) or EMPTY)
        data = b"".join(browsing.read(server, file))
        if not (encoding := encoding_of(data)):
            return change
        texts.append(decode(data, encoding).encode())
    lines = [line.decode() for line in islice(hunks(*texts), most + 1)]
    cut = [line[:LINE_CHARACTERS] + "…" * (len(line) > LINE_CHARACTERS) for line in lines[:most]]
    return change._replace(lines=cut, is_whole=len(lines) <= most)
