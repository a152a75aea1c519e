"""Verifying the invariants that data can show. It only reads, so it is safe beside a mount."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

from cachetools import LRUCache

from bvfs.catalog import invariants, scans
from bvfs.catalog.rows import Rows
from bvfs.content.manifest import Page, Run, chunks_of, parse
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, NodeId, PackId
from bvfs.model.progress import SILENT, Progress
from bvfs.model.records import Content, Location, Version
from bvfs.namespace import paths
from bvfs.upkeep.check_packs import pack_faults

_REMEMBERED_PAGES = 100_000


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
    for version in scans.versions(rows, nodes):
        try:
            if version.content is not None:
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
        if all(copy in self._lost for copy in copies):
            raise Damaged(self._lost[copies[0]])
