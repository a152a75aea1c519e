"""A folder as a zip file, made while it is sent."""

import io
import time
from collections.abc import Iterator
from itertools import islice
from zipfile import ZipFile, ZipInfo

from bvfs.model.records import Node
from bvfs.model.units import SECOND
from bvfs.namespace import paths
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing
from bvfs_server.services.files.browsing import Download
from bvfs_server.services.files.edits import TREE_ITEMS, require_few
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate

_FIRST, _LAST = 315_532_800, 4_354_819_198  # What the format can date: 1980 to 2107.


class _Pipe(io.RawIOBase):
    """It cannot seek, so `zipfile` writes each size after its file."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: bytes, /) -> int:  # type: ignore[override]
        self._pieces.append(bytes(data))
        return len(data)

    def drain(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)


def zipped(server: Server, caller: Caller, ref: Ref) -> Iterator[bytes]:
    """The files and folders as they are now. A refusal is raised at once."""
    found: list[tuple[ZipInfo, Download | None]] = []
    with server.pool.reading(caller.tenant) as rows:
        top = locate(rows, caller, Right.VIEW, ref).require()
        for path, node in islice(paths.walk(rows, top), 1, TREE_ITEMS + 2):
            require_few(len(found) + 1)
            content = rows.content(node) if node.is_file else None
            found.append(
                (_info(path, node), content and Download(caller.tenant, path, "", content))
            )
    return _stream(server, [each for each in found if each[1] or each[0].is_dir()])


def _info(path: bytes, node: Node) -> ZipInfo:
    # On Windows a backslash would start a folder, and `..` before it would lead out.
    name = path.decode(errors="replace").replace("\\", "_") + ("/" if node.is_folder else "")
    info = ZipInfo(name, time.gmtime(min(max(node.mtime // SECOND, _FIRST), _LAST))[:6])
    info.external_attr = (node.mode & ~0o7000) << 16
    info.file_size = node.size if node.is_file else 0
    return info


def _stream(server: Server, found: list[tuple[ZipInfo, Download | None]]) -> Iterator[bytes]:
    pipe = _Pipe()
    with ZipFile(pipe, "w") as archive:
        for info, download in found:
            with archive.open(info, "w") as member:
                for piece in browsing.read(server, download) if download else ():
                    member.write(piece)
                    yield pipe.drain()
    yield pipe.drain()
