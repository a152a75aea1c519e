"""Fetching many chunks from a server in few requests, past every cache. This blocks."""

from collections.abc import Iterator, Sequence
from functools import partial

from bvfs.client.server_client import UrlRefused
from bvfs.client.server_store import ServerStore
from bvfs.content.pack import pack_key
from bvfs.content.spans import merged
from bvfs.model.ids import ChunkId
from bvfs.model.records import Location

_RESOLVED_AT_ONCE = 1000  # Few enough to fetch before their URLs expire.


def stored_copies(
    store: ServerStore, chunks: Sequence[ChunkId]
) -> Iterator[tuple[Location, bytes]]:
    """One copy of each chunk that the server has, as its pack holds it. None is verified."""
    for start in range(0, len(chunks), _RESOLVED_AT_ONCE):
        wanted = chunks[start : start + _RESOLVED_AT_ONCE]
        found = {copy.chunk: copy for copy in store.resolve(wanted)}
        copies = sorted((found[c] for c in wanted if c in found), key=lambda c: (c.pack, c.offset))
        for span in merged(copies):
            read = partial(store.read, pack_key(span.pack), span.start, span.length)
            try:
                stored = read()
            except UrlRefused:
                store.resolve(wanted)
                stored = read()
            yield from ((copy, span.cut(stored, copy)) for copy in copies if span.holds(copy))
