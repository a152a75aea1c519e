"""Getting the bytes that a push names to the server."""

import errno
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import trio

from bvfs.catalog.tables import chunks
from bvfs.content import remnants
from bvfs.content.manifest import chunks_of, parse
from bvfs.content.remote_packs import NotHeld, RemotePacks
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ChunkId
from bvfs.model.limits import MIB
from bvfs.model.records import Content, Location
from bvfs.protocol import wire
from bvfs.replica.peer import Peer
from bvfs.replica.push import uploads
from bvfs.stores.protocol import StoreError
from bvfs.vault.parts import Parts
from bvfs.vault.upload.store_connection import Transfer

_AT_ONCE = 3
_IN_MEMORY_BYTES = 8 * MIB
_PARKING = errno.EDQUOT, errno.EROFS  # Over quota, and a guest who may only view.
_GONE = BvfsError(
    errno.ENODATA,
    "A saved file has bytes that neither this machine nor the server holds",
    "Save it again, or delete it; `bvfs status --list` names it",
)
_Copies = dict[ChunkId, list[Location]]


class Supplied(NamedTuple):
    pages: tuple[bytes, ...]  # These go with the push.
    lacking: dict[ChunkId, BvfsError]  # What the server will not get, and why.
    chunks: tuple[bytes, ...] = ()  # These go with the push too.


def parks(error: BvfsError) -> bool:
    return not isinstance(error, StoreError) and error.errno in _PARKING


def _can_be_carried(copies: _Copies) -> bool:
    if len(copies) > wire.CARRIED_CHUNKS or not all(copies.values()):
        return False
    if any(copy.kept for found in copies.values() for copy in found):
        return False  # The server names carried bytes by their hash.
    return sum(found[0].size for found in copies.values()) <= wire.CARRIED_BYTES


class ChunkSupplier:
    """Makes sure that the server has the chunks and pages which some versions need."""

    def __init__(self, parts: Parts, peer: Peer, packs: RemotePacks) -> None:
        self._client, self._link, self._packs = peer.client, peer.link, packs
        self._reader, self._space = parts.reader, parts.ledger.space

    async def supply(
        self, contents: list[Content], rewritten: list[Content], *, carry: bool
    ) -> Supplied:
        """`rewritten` are the server's own versions, whose bytes may have been written again.

        With `carry`, a few bytes are left for the push to take along.
        """
        if carry and (fresh := self._all_fresh(contents, rewritten)) is not None:
            with suppress(NotHeld):
                return Supplied((), {}, await self._read(fresh))
        missing, pages = await self._missing(contents)
        missing += await self._unreadable(contents + rewritten, set(missing))
        copies = {chunk: self._reader.locate(chunk) for chunk in missing}
        if carry and _can_be_carried(copies):
            with suppress(NotHeld):
                return Supplied(pages, {}, await self._read(copies))
        lacking = {chunk: _GONE for chunk, found in copies.items() if not found}
        sizes = {chunk: found[0].size for chunk, found in copies.items() if found}
        # Only sending frees the outbox, so on a full disk it must take no room.
        on_disk = self._space.has_idle(2 * _AT_ONCE * uploads.FULL_PACK_BYTES)
        groups = uploads.packfuls(sizes, uploads.FULL_PACK_BYTES if on_disk else _IN_MEMORY_BYTES)
        folder = self._packs.outbox if on_disk else None
        async with trio.open_nursery() as nursery:
            work = partial(self._upload, folder, groups, copies, lacking)
            transfers = [Transfer(nursery, work) for _ in range(_AT_ONCE)]
        for transfer in transfers:
            if transfer.error:
                raise transfer.error
        return Supplied(pages, lacking)

    def _all_fresh(self, contents: list[Content], rewritten: list[Content]) -> _Copies | None:
        """Their chunks, if those are few and were all written here: asking would save little."""
        copies: _Copies = {}
        for content in contents + rewritten:
            if content.allocated > wire.CARRIED_BYTES or (root := parse(content.manifest)).level:
                return None
            copies.update((name, self._reader.locate(name)) for name, _, _ in root.runs if name)
            if not _can_be_carried(copies):
                return None
        in_outbox = cache(self._packs.size_in_outbox)
        are_fresh = all(any(in_outbox(copy.pack) for copy in found) for found in copies.values())
        return copies if are_fresh else None

    async def _read(self, copies: _Copies) -> tuple[bytes, ...]:
        def read() -> tuple[bytes, ...]:
            return tuple(bytes(self._packs.fetch_held(*each)) for each in copies.items())

        return await trio.to_thread.run_sync(read) if copies else ()

    async def _missing(self, contents: list[Content]) -> tuple[list[ChunkId], tuple[bytes, ...]]:
        """Only pages that the server lacks are opened, so a small edit asks about little."""
        missing: dict[ChunkId, None] = {}
        pages: dict[bytes, bytes] = {}
        level = [parse(content.manifest) for content in contents]
        while level:
            names = [(name, page.level) for page in level for name, _, _ in page.runs if name]
            asked = list(dict.fromkeys(name for name, height in names if not height))
            below = list({name for name, height in names if height} - pages.keys())
            found = await self._link.call(partial(uploads.negotiate, self._client, asked, below))
            missing.update(dict.fromkeys(found.chunks))
            left = dict(found.remnants)
            for name, offset, length in (run for page in level for run in page.runs if left):
                if name in left and not remnants.covers(left[name], offset, length):
                    missing[name] = None
            pages.update((name, chunks.page(self._reader.rows, name)) for name in found.pages)
            level = [parse(pages[name]) for name in found.pages]
        return list(missing), tuple(pages.values())

    async def _unreadable(self, contents: list[Content], missing: set[ChunkId]) -> list[ChunkId]:
        """Of the chunks that were written here, those that the server lists and cannot read."""
        reader, seen = self._reader, set[bytes]()
        in_outbox = cache(self._packs.size_in_outbox)
        sizes = {
            chunk: copy.size
            for content in contents
            for chunk in chunks_of(reader.manifests, parse(content.manifest), seen)
            if chunk not in missing
            for copy in reader.locate(chunk)
            if in_outbox(copy.pack)
        }
        found: list[ChunkId] = []
        for group in uploads.packfuls(sizes):
            ask = partial(uploads.negotiate, self._client, group, read_back=True)
            found += (await self._link.call(ask)).chunks
        return found

    async def _upload(
        self,
        folder: Path | None,
        groups: Iterator[list[ChunkId]],
        copies: dict[ChunkId, list[Location]],
        lacking: dict[ChunkId, BvfsError],
    ) -> None:
        packs, refusal = self._packs, None

        def held(group: list[ChunkId]) -> Iterator[tuple[ChunkId, bytes]]:
            for chunk in group:
                try:
                    yield chunk, packs.fetch_held(chunk, copies[chunk])
                except NotHeld:
                    lacking[chunk] = _GONE

        for group in groups:
            if refusal is None:
                try:
                    await self._link.call(
                        partial(uploads.upload, self._client, folder, packs.coding, held(group))
                    )
                except BvfsError as error:
                    if not parks(error):
                        raise
                    refusal = error
            if refusal:
                lacking.update(dict.fromkeys(group, refusal))
