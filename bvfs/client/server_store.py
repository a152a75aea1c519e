"""A server's packs as a store that can only be read, by the URLs that the server signs."""

import errno
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NoReturn

from bvfs.client.server_client import ServerClient, UrlRefused
from bvfs.content.pack import pack_key
from bvfs.content.spans import merged
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ChunkId
from bvfs.model.records import Location
from bvfs.protocol import wire
from bvfs.stores.protocol import Abilities, MissingObject, ShortObject, StoredObject

_RESOLVED_AT_ONCE = 1000  # Few enough to fetch before their URLs expire.


class ServerStore:
    abilities = Abilities(enforces_if_absent=False, local=False)

    def __init__(self, client: ServerClient) -> None:
        self.client, self.url = client, client.url
        self._signed: dict[str, wire.Signed] = {}

    def resolve(self, chunks: Sequence[ChunkId]) -> list[Location]:
        """Where the server has these chunks, and maybe others. Their packs can then be read."""
        found: list[Location] = []
        for start in range(0, len(chunks), wire.HASHES):
            asked = wire.Resolve(tuple(chunks[start : start + wire.HASHES]))
            resolved = self.client.call(wire.RESOLVE, asked)
            self._signed.update((pack_key(pack), signed) for pack, signed in resolved.packs)
            found += resolved.locations
        return found

    def can_read(self, copies: Iterable[Location]) -> bool:
        return any(pack_key(copy.pack) in self._signed for copy in copies)

    def read(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        """After a failure, resolve the chunk again: its URL has expired, or it was repacked."""
        if not length:
            self.client.probe()
            return b""
        if (signed := self._signed.get(key)) is None:  # The server has no such pack to name.
            raise MissingObject(self.url, key)
        try:
            data = self.client.get(signed, offset, length)
        except UrlRefused:
            if self._signed[key] is signed:
                raise
            data = self.client.get(self._signed[key], offset, length)  # It was renewed meanwhile.
        if data is None:
            raise MissingObject(self.url, key)
        if len(data) != length:
            raise ShortObject(self.url, key, offset + length)
        return data

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        self._refuse()

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise BvfsError(errno.EROFS, "Only the server lists and changes its store")

    put = put_file = delete = abort_uploads = _refuse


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
