"""Giving the server the chunks that it lacks, in packs made for the purpose. These calls block."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from bvfs.client.server_client import ServerClient
from bvfs.content.coding import Coding
from bvfs.content.pack import PackWriter, finish
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ChunkId, PackId, new_id
from bvfs.model.limits import MIB
from bvfs.model.records import Location
from bvfs.protocol import wire

FULL_PACK_BYTES = 32 * MIB


def negotiate(
    client: ServerClient,
    chunks: Sequence[ChunkId],
    pages: Sequence[bytes] = (),
    *,
    read_back: bool = False,
) -> wire.Missing:
    missing_chunks: list[ChunkId] = []
    missing_pages: list[bytes] = []
    remnants: list[tuple[ChunkId, bytes]] = []
    for start in range(0, max(len(chunks), len(pages)), wire.HASHES):
        part = slice(start, start + wire.HASHES)
        missing = client.call(
            wire.NEGOTIATE, wire.Negotiate(tuple(chunks[part]), tuple(pages[part]), read_back)
        )
        missing_chunks += missing.chunks
        missing_pages += missing.pages
        remnants += missing.remnants
    return wire.Missing(tuple(missing_chunks), tuple(missing_pages), tuple(remnants))


def packfuls(sizes: dict[ChunkId, int], longest: int = FULL_PACK_BYTES) -> Iterator[list[ChunkId]]:
    """The chunks in their order, so that files written together lie together."""
    group: list[ChunkId] = []
    total = 0
    for chunk, size in sizes.items():
        if group and (total + size > longest or len(group) == wire.HASHES):
            yield group
            group, total = [], 0
        group.append(chunk)
        total += size
    if group:
        yield group


def upload(
    client: ServerClient,
    folder: Path | None,
    coding: Coding,
    chunks: Iterable[tuple[ChunkId, bytes]],
) -> None:
    """Once this returns, versions may refer to the chunks. No `folder` means memory."""
    writer = PackWriter(folder, coding)
    try:
        locations: list[Location] = []
        for chunk, data in chunks:
            locations += writer.append({chunk: data})
        if locations:
            size = finish(writer.path, locations, coding)
            client.call(wire.COMMIT_PACK, wire.CommitPack(_stage(client, writer.path, size)))
    finally:
        writer.close()
        if folder:
            writer.path.unlink(missing_ok=True)


def _stage(client: ServerClient, pack: Path, size: int) -> PackId:
    """An upload that failed lends its id to the next: the server allows only so many open ones."""
    try:
        upload_id = client.failed_uploads.pop()
    except IndexError:
        upload_id = new_id()
    try:
        client.put(client.call(wire.PRESIGN, wire.Presign(upload_id, size)), pack)
    except BvfsError:
        client.failed_uploads.append(upload_id)
        raise
    return upload_id
