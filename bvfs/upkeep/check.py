"""Verifying the invariants that data can show. It only reads, so it is safe beside a mount."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import groupby
from typing import NamedTuple

from cachetools import LRUCache

from bvfs.catalog import invariants, scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks, provisional
from bvfs.content import remnants
from bvfs.content.coding import Coding
from bvfs.content.manifest import Page, Run, chunks_of, parse
from bvfs.content.pack import pack_key, read_index
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.content.spans import in_pack_order
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import ChunkId, NodeId, PackId
from bvfs.model.limits import MIB
from bvfs.model.progress import SILENT, Progress
from bvfs.model.records import Content, Location, PackState, Version
from bvfs.namespace import paths
from bvfs.stores.protocol import MissingObject

_REMEMBERED_PAGES = 100_000
_SPAN_BYTES = 8 * MIB

Read = Callable[[int, int], bytes]
Fault = tuple[str, list[Location]]
"""A cause, and the copies of chunks that it makes unreadable."""


class Problem(NamedTuple):
    cause: str
    path: bytes | None = None
    seq: int | None = None  # The change that saved the damaged version, if that is a past one.


def check(
    rows: Rows,
    reader: Reader,
    packs: Packs,
    *,
    data: bool = False,
    path: bytes = b"/",
    progress: Progress = SILENT,
    on_damage: Callable[[PackId], object] = lambda _pack: None,
) -> list[Problem]:
    """All that is wrong with the catalog, and with the content of whatever was ever under `path`.

    With `data`, each of those chunks is read from its pack and hashed, once.
    """
    problems = catalog_problems(rows)
    names = paths.parts(path)
    nodes = scans.nodes_ever_at(rows, names) if names else None
    wanted = None if nodes is None else chunks_needed(rows, reader, nodes)
    lost: dict[Location, str] = {}
    for pack, (cause, copies) in pack_faults(rows, packs, wanted, data, progress):
        on_damage(pack)
        problems.append(Problem(cause))
        lost.update(dict.fromkeys(copies, cause))
    return problems + version_problems(rows, reader, nodes, lost)


def catalog_problems(rows: Rows, *, with_chunks: bool = True) -> list[Problem]:
    found = invariants.contradictions(rows, with_chunks=with_chunks)
    return [_about(rows, node, cause) for cause, node in found]


def version_problems(
    rows: Rows, reader: Reader, nodes: set[NodeId] | None, lost: dict[Location, str]
) -> list[Problem]:
    problems: list[Problem] = []
    verifier = Verifier(reader, lost)
    ghosts = set(provisional.ghosts(rows))  # Their rows outlast their open files, and their bytes.
    for version in scans.versions(rows, nodes):
        try:
            if version.content is not None and version.node not in ghosts:
                verifier.verify(version.content)
        except Damaged as error:
            if rows.version(version.node, version.number).content:  # Or it was pruned meanwhile.
                problems += _about_version(rows, version, error.cause)
    return problems


def chunks_needed(rows: Rows, reader: Reader, nodes: set[NodeId] | None = None) -> set[ChunkId]:
    needed: set[ChunkId] = set()
    seen: set[bytes] = set()
    for version in scans.versions(rows, nodes):
        if version.content is not None:
            with suppress(Damaged):  # The verifier meets this fault again, and reports it.
                needed.update(chunks_of(reader.manifests, parse(version.content.manifest), seen))
    return needed


def _about(rows: Rows, node: NodeId | None, cause: str, seq: int | None = None) -> Problem:
    path = None if node is None else scans.last_path(rows, node)
    if node is not None and path is None:
        cause = f"Node {node.hex()}: {cause}"
    return Problem(cause, path, seq)


def _about_version(rows: Rows, version: Version, cause: str) -> Iterator[Problem]:
    """A file's present content is damaged under each of its names."""
    node = rows.find_node(version.node)
    entries = rows.entries_of(version.node) if node and node.version == version.number else []
    for entry in entries:
        folder = scans.last_path(rows, entry.parent) or b"?"
        yield Problem(cause, paths.join(folder, entry.name))
    if not entries:
        yield _about(rows, version.node, cause, version.seq)


class Verifier:
    """Raises Damaged for content that a read would fail on."""

    def __init__(self, reader: Reader, lost: dict[Location, str]) -> None:
        self._reader, self._lost = reader, lost
        # A file's versions come together and share most pages, so recent ones are enough.
        self._sound_pages: LRUCache[bytes, int] = LRUCache(_REMEMBERED_PAGES)

    def verify(self, content: Content) -> None:
        length = self._length(parse(content.manifest))
        if length != content.size:
            raise Damaged(f"Its manifest has {length} bytes, and should have {content.size}")

    def _length(self, page: Page) -> int:
        for run in page.runs:
            if run.chunk is None:
                continue
            if not page.level:
                self._verify_run(run.chunk, run)
                continue
            if run.chunk not in self._sound_pages:
                self._sound_pages[run.chunk] = self._length(self._reader.manifests.page(run.chunk))
            if self._sound_pages[run.chunk] != run.length:
                raise Damaged(f"Manifest page {run.chunk.hex()} has the wrong length")
        return page.ends[-1] if page.ends else 0

    def _verify_run(self, chunk: ChunkId, run: Run) -> None:
        copies = self._reader.locate(chunk)
        if not copies:
            raise Damaged(f"Chunk {chunk.hex()} is missing from the catalog")
        if run.offset + run.length > copies[0].size:
            raise Damaged(f"Its manifest reaches past the end of chunk {chunk.hex()}")
        if not (copies := [copy for copy in copies if remnants.covers(copy.kept, *run[1:])]):
            raise self._erased(chunk)
        if all(copy in self._lost for copy in copies):
            raise Damaged(self._lost[copies[0]])

    def _erased(self, chunk: ChunkId) -> BvfsError:
        return Damaged(f"It needs bytes of chunk {chunk.hex()} that were erased")


def pack_faults(
    rows: Rows, packs: Packs, wanted: set[ChunkId] | None, data: bool, progress: Progress
) -> Iterator[tuple[PackId, Fault]]:
    """Compare each pack that holds a wanted chunk with the catalog. With `data`, hash those."""
    # The catalog first: a pack that it calls stored was in the store before.
    known = scans.packs(rows)
    sizes = {found.key: found.size for found in packs.store.list("packs/")}
    progress.expect(sum(pack.size for pack in known))
    for pack in known:
        held = chunks.in_pack(rows, pack.id)
        needed = [copy for copy in held if wanted is None or copy.chunk in wanted]
        try:
            size = sizes.get(pack_key(pack.id))
            faults = (
                list(_faults(packs, pack, size, held, needed if data else [])) if needed else []
            )
        except MissingObject:
            faults = [(f"Pack {pack.id.hex()} is missing from the store", held)]
        if faults and chunks.in_pack(rows, pack.id):  # Or else a repack has replaced it meanwhile.
            yield from ((pack.id, fault) for fault in faults)
        progress.advance(pack.size)


def _faults(
    packs: Packs, pack: scans.Pack, size: int | None, held: list[Location], hashed: list[Location]
) -> Iterator[Fault]:
    if pack.state is PackState.WRITING:
        read: Read = partial(packs.read, pack.id)
        faults = list(_open_pack_faults(held, read))
    else:
        read = partial(packs.store.read, pack_key(pack.id))
        faults = list(_stored_pack_faults(pack, size, held, read, packs.coding))
    yield from faults
    lost = {copy for _, copies in faults for copy in copies}
    yield from chunk_faults(packs, [copy for copy in hashed if copy not in lost], read)


def _end(copy: Location) -> int:
    return copy.offset + copy.length


def _open_pack_faults(held: list[Location], read: Read) -> Iterator[Fault]:
    """A pack that is being written has no index yet."""
    try:
        if not read(_end(held[-1]) - 1, 1):
            lost = [copy for copy in held if not read(_end(copy) - 1, 1)]
            yield f"Pack {held[0].pack.hex()} is cut short", lost
    except Damaged as error:
        yield error.cause, held


def _stored_pack_faults(
    pack: scans.Pack, size: int | None, held: list[Location], read: Read, coding: Coding
) -> Iterator[Fault]:
    name = f"Pack {pack.id.hex()}"
    if size is None:
        yield f"{name} is missing from the store", held
        return
    if size != pack.size:
        lost = [copy for copy in held if _end(copy) > size]
        yield f"{name} has {size} bytes, and should have {pack.size}", lost
        return
    try:
        index = set(read_index(pack.id, size, read, coding))
    except Damaged as error:
        yield error.cause, []
        return
    # The index may list more: a pack keeps a chunk's bytes after the catalog has let go of it.
    if unlisted := [copy for copy in held if copy not in index]:
        yield f"{name} has an index that disagrees with the catalog", unlisted


def chunk_faults(packs: Packs, copies: list[Location], read: Read) -> Iterator[Fault]:
    for span in _spans(copies):
        start = span[0].offset
        stored = read(start, max(map(_end, span)) - start)
        for copy in span:
            try:
                packs.coding.decode(stored[copy.offset - start : _end(copy) - start], copy)
            except Damaged as error:
                yield error.cause, [copy]


def _spans(copies: list[Location]) -> Iterator[list[Location]]:
    """Neighbours that one request can fetch."""
    span: list[Location] = []
    for copy in copies:
        if span and _end(copy) - span[0].offset > _SPAN_BYTES:
            yield span
            span = []
        span.append(copy)
    if span:
        yield span


def by_pack(copies: Iterable[Location]) -> dict[PackId, list[Location]]:
    """Each pack's copies, in its own order."""
    ordered = in_pack_order(copies)
    return {pack: list(group) for pack, group in groupby(ordered, lambda copy: copy.pack)}


def unsound(packs: Packs, copies: Iterable[Location]) -> set[Location]:
    """Those that a read might fail on. Neighbours share a request. It blocks."""
    found: set[Location] = set()
    for pack, held in by_pack(copies).items():
        try:
            for _, bad in chunk_faults(packs, held, partial(packs.read, pack)):
                found.update(bad)
        except Damaged:  # The pack is missing, or cut short.
            found.update(held)
    return found
