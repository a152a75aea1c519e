"""What a tree holds, and what its past costs."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain, groupby
from typing import NamedTuple

from bvfs.catalog import past, scans
from bvfs.catalog.rows import Rows
from bvfs.content.manifest import chunks_of, parse
from bvfs.content.reader import Reader
from bvfs.model.ids import NodeId
from bvfs.model.limits import UNLISTED
from bvfs.model.records import Location
from bvfs.namespace import paths
from bvfs.namespace.history.chains import is_named_after
from bvfs.upkeep.usage import NeededBytes


class Stats(NamedTuple):
    files: int  # Regular files, now. Hard links count once.
    versions: int  # Of deleted files too.
    logical_bytes: int  # The sizes of those files.
    stored_bytes: int  # The chunks of all those versions, as they lie in packs.
    chunks: int
    packs: int


class Cost(NamedTuple):
    path: bytes
    versions: int
    stored_bytes: int


def stats(reader: Reader, path: bytes, *, by_versions: bool = False) -> Stats:
    """Of a canonical path, and of all that was ever under it.

    For the whole vault, all that is stored counts, unless it goes `by_versions`.
    """
    rows, names = reader.rows, paths.parts(path)
    if not names and not by_versions:
        files, size = scans.file_totals(rows)
        versions, *in_store = scans.store_totals(rows)
        return Stats(files, versions, size, *in_store)
    top = paths.find(rows, path)
    sizes = {n.id: n.size for _, n in paths.walk(rows, top) if n.is_file} if top else {}
    versions, stored, count = 0, 0, 0
    seen: set[bytes] = set()
    packs = set()
    for version in scans.versions(rows, scans.nodes_ever_at(rows, names) if names else None):
        if version.content is None:
            continue
        versions += 1
        for copy in new_copies(reader, version.content.manifest, seen):
            stored, count = stored + copy.length, count + 1
            packs.add(copy.pack)
    return Stats(len(sizes), versions, sum(sizes.values()), stored, count, len(packs))


def costliest(reader: Reader, path: bytes, count: int) -> list[Cost]:
    """The paths with the most bytes that only past versions need. A shared chunk counts once."""
    rows = reader.rows
    needed, present = NeededBytes(reader, set()), {}
    tops = filter(None, (paths.find(rows, top) for top in (b"/", UNLISTED)))
    for _, node in chain.from_iterable(paths.walk(rows, top) for top in tops):
        if node.is_file:
            present[node.id] = node.version
            needed.add(rows.content(node).manifest)
    nodes = scans.nodes_ever_at(rows, paths.parts(path)) if path != b"/" else None
    stored, versions = Counter[bytes](), Counter[bytes]()
    for node_id, own in groupby(scans.versions(rows, nodes), key=lambda version: version.node):
        old = [v.content for v in own if v.content and v.number != present.get(node_id)]
        if old and (name := _known_as(rows, node_id)):
            versions[name] += len(old)
            stored[name] += sum(needed.add(each.manifest) for each in old)
    return [Cost(name, versions[name], size) for name, size in stored.most_common(count) if size]


def new_copies(reader: Reader, manifest: bytes, seen: set[bytes]) -> Iterator[Location]:
    """Where the chunks lie that are not yet in `seen`, to which they are added."""
    for chunk in chunks_of(reader.manifests, parse(manifest), seen):
        yield from reader.locate(chunk)


def _known_as(rows: Rows, node: NodeId) -> bytes | None:
    """Its last path; for an editor's discarded backup, the path of the file that was edited."""
    path, entries = scans.last_path(rows, node), past.entries_ever(rows, node)
    discarded = len(entries) > 1 and not rows.node(node).links
    if path and discarded and is_named_after(entries[-1], entries[-2]):
        return paths.join(paths.split(path)[0], entries[-2].name)
    return path
