"""How many stored bytes versions need. `gc` frees the ranges of a chunk that none of them does."""

from collections import defaultdict

from bvfs.content import remnants
from bvfs.content.manifest import parse, runs_of
from bvfs.content.reader import Reader
from bvfs.model.ids import ChunkId

_AT_ONCE = 1000


class NeededBytes:
    def __init__(self, reader: Reader, seen: set[bytes], per_copy: int = 0) -> None:
        """`seen` takes the pages and the whole chunks that are counted."""
        self._reader, self._seen, self._per_copy = reader, seen, per_copy
        self._parts: dict[ChunkId, bytes] = {}

    def add(self, manifest: bytes) -> int:
        """What it needs beyond those that were added before."""
        total, found = 0, defaultdict[ChunkId, list[remnants.Range]](list)
        for chunk, offset, length in runs_of(self._reader.manifests, parse(manifest), self._seen):
            if chunk not in self._seen:
                found[chunk].append((offset, offset + length))
            if len(found) >= _AT_ONCE:
                total += sum(self._take(*found.popitem()) for _ in range(_AT_ONCE))
        return total + sum(self._take(*each) for each in found.items())

    def _take(self, chunk: ChunkId, ranges: list[remnants.Range]) -> int:
        if not (copies := self._reader.locate(chunk)):
            return 0
        size, earlier = copies[0].size, self._parts.pop(chunk, None)
        before = remnants.length(earlier, size) if earlier else 0
        kept = remnants.united(ranges + remnants.ranges(earlier or b""))
        if (after := remnants.length(kept, size)) < size:
            self._parts[chunk] = kept
        else:
            self._seen.add(chunk)
        return sum(
            copy.length * (after - before) // remnants.length(copy.kept, size)
            + (0 if earlier else self._per_copy)
            for copy in copies
        )
