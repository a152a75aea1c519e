"""A folder as a zip file, made while it is sent."""

import errno
import io
import re
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import count, islice
from unicodedata import normalize
from zipfile import ZipFile, ZipInfo

from bvfs.catalog.rows import Rows
from bvfs.model.errors import Refused
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.model.units import SECOND
from bvfs.namespace import paths
from bvfs.namespace.history.moments import Moment
from bvfs.namespace.history.past_tree import PastTree
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing
from bvfs_server.services.files.browsing import Download
from bvfs_server.services.files.edits import TREE_ITEMS, require_few
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate

_FIRST, _LAST = 315_532_800, 4_354_819_198  # What the format can date: 1980 to 2107.
_PRUNED = b"Files that are no longer kept.txt"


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


def zipped(
    server: Server,
    caller: Caller,
    ref: Ref,
    names: Collection[bytes] = (),
    at: Moment | None = None,
) -> Iterator[bytes]:
    """A folder as it was at a moment, or only these names in it. A refusal is raised at once."""
    with server.pool.reading(caller.tenant) as rows:
        found = dict(islice(_chosen(rows, caller, ref, names, at), TREE_ITEMS + 1))
        require_few(len(found))
        files = {path: rows.kept_content(node) for path, node in found.items() if node.is_file}
    members: list[tuple[ZipInfo, Iterable[bytes]]] = []
    pruned = [path for path, content in files.items() if content is None]
    kept = [path for path, node in found.items() if node.is_folder or files.get(path)]
    *places, list_place = _places([*kept, _PRUNED])
    for path, place in zip(kept, places, strict=True):
        content = files.get(path)
        pieces = _read(server, Download(caller.tenant, path, "", content)) if content else ()
        members.append((_info(place, found[path]), pieces))
    if pruned:
        members.append((ZipInfo(list_place), [f"{shown(path)}\n".encode() for path in pruned]))
    return _stream(members)


def _chosen(
    rows: Rows, caller: Caller, ref: Ref, names: Collection[bytes], at: Moment | None
) -> Iterator[tuple[bytes, Node]]:
    for name in names or [b""]:
        if names:
            paths.check_name(name)
        one = ref._replace(path=paths.join(ref.path, name))
        place = locate(rows, caller, Right.PAST if at else Right.VIEW, one)
        then = at and PastTree(rows, place.path, at)
        top = then.node if then else place.node
        if top is None:
            raise Refused(errno.ENOENT, place.path)
        for path, node in then.walk() if then else paths.walk(rows, top):
            if name or path:
                yield paths.join(name, path), node


def _places(wanted: list[bytes]) -> list[str]:
    """A path in the zip for each, such that no system unpacks two to the same place.

    A folder comes before what it holds. Of names that look alike, one that needs no change stays.
    """
    inside = defaultdict[bytes, list[int]](list)
    for index, path in enumerate(wanted):
        inside[path.rpartition(b"/")[0]].append(index)
    places, folders = [""] * len(wanted), {b"": ""}
    for folder, indexes in inside.items():
        raw = {index: wanted[index].rpartition(b"/")[2] for index in indexes}
        names = {index: _portable(name) for index, name in raw.items()}
        owners: dict[str, int] = {}
        for index in sorted(indexes, key=lambda index: names[index].encode() != raw[index]):
            owners.setdefault(_as_unpacked(names[index]), index)
        numbers = defaultdict[str, Iterator[int]](lambda: count(2))
        for index, name in names.items():
            free, key = name, _as_unpacked(name)
            while owners.setdefault(_as_unpacked(free), index) != index:
                free = paths.marked(name.encode(), b" (%d)" % next(numbers[key])).decode()
            places[index] = folders[folder] + free
            folders.setdefault(wanted[index], f"{places[index]}/")
    return places


def _portable(name: bytes) -> str:
    # On Windows a backslash would start a folder, and `..` before it would lead out.
    # Some tools drop control codes, and each guesses in its own way at what is not UTF-8.
    text = re.sub(r"[\\\x00-\x1f\x7f\udc80-\udcff]", "_", name.decode(errors="surrogateescape"))
    return text if _as_unpacked(text) else f"_{text[1:]}"


def _as_unpacked(name: str) -> str:
    """Windows and macOS ignore case and normal form, and Windows has no use for some signs."""
    return normalize("NFD", re.sub(r'[<>:"|?*]', "_", name).casefold()).rstrip(". ")


def _info(place: str, node: Node) -> ZipInfo:
    when = time.gmtime(min(max(node.mtime // SECOND, _FIRST), _LAST))[:6]
    info = ZipInfo(place + ("/" if node.is_folder else ""), when)
    info.external_attr = (node.mode & ~0o7000) << 16
    info.file_size = node.size if node.is_file else 0
    return info


def _read(server: Server, download: Download) -> Iterator[bytes]:
    yield from browsing.read(server, download)  # No reader is made before its turn.


def _stream(members: list[tuple[ZipInfo, Iterable[bytes]]]) -> Iterator[bytes]:
    pipe = _Pipe()
    with ZipFile(pipe, "w") as archive:
        for info, pieces in members:
            with archive.open(info, "w") as member:
                for piece in pieces:
                    member.write(piece)
                    yield pipe.drain()
    yield pipe.drain()
