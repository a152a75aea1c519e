"""From a whole file's bytes to chunks that the tenant has, cut as a mount would cut them."""

import tempfile
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple, Self

from bvfs.content import manifest
from bvfs.content.chunker import Chunker
from bvfs.content.pack import PackWriter, finish
from bvfs.model.ids import ChunkId
from bvfs.model.labels import parse_json
from bvfs.model.limits import GIB, MIB
from bvfs.model.records import EMPTY, Content, Location
from bvfs.model.units import format_size
from bvfs.namespace import file_types
from bvfs.replica.push.uploads import FULL_PACK_BYTES
from bvfs_server.db import locations
from bvfs_server.errors import TooLarge
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import CODING, Server
from bvfs_server.services.sync.storage import keep_pack, readable

FILE_BYTES = 64 * GIB
DRAWING_BYTES = 32 * MIB
_CHUNKER = Chunker()


class TakenBytes(NamedTuple):
    content: Content
    pages: list[bytes]  # Of its manifest.


def require_size(size: int) -> None:
    if size > FILE_BYTES:
        raise TooLarge("The file", format_size(FILE_BYTES))


class ChunkIntake:
    """Its methods block. Memory is bounded, and what no version comes to name is left to `gc`."""

    def __init__(self, server: Server, caller: Caller, path: bytes) -> None:
        self._drawing = file_types.drawing_type(path)
        self._json = bytearray()  # All of a drawing, to be checked at its end.
        self._server, self._tenant, self._is_guest = server, caller.tenant, caller.is_guest
        self._size, self._hasher, self._uncut = 0, CODING.hasher(), bytearray()
        self._runs: list[manifest.Run] = []
        self._pack: PackWriter | None = None
        self._packed: dict[ChunkId, Location] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._drop_pack()

    def add(self, data: bytes) -> None:
        self._size += len(data)
        require_size(self._size)
        if self._drawing:
            if self._size > DRAWING_BYTES:
                raise TooLarge(f"A {self._drawing}", format_size(DRAWING_BYTES))
            self._json += data
        self._hasher.update(data)
        self._uncut += data
        if len(self._uncut) >= _CHUNKER.window:
            self._cut(more=True)

    def finish(self) -> TakenBytes:
        """On return, every chunk is durable."""
        if not self._size:
            return TakenBytes(EMPTY, [])
        if self._drawing:
            parse_json(f"The {self._drawing}", bytes(self._json))
        self._cut(more=False)
        self._keep_pack()
        root, pages = manifest.build(self._runs, CODING.digest)
        return TakenBytes(
            Content(root, self._size, self._size, self._hasher.digest()), [*pages.values()]
        )

    def _cut(self, *, more: bool) -> None:
        cut = [(CODING.digest(data), data) for data in _CHUNKER.cut(bytes(self._uncut), more=more)]
        del self._uncut[: sum(len(data) for _, data in cut)]
        self._runs += [manifest.Run(chunk, 0, len(data)) for chunk, data in cut]
        held = self._held(dict(cut)) | self._packed.keys()
        if new := {chunk: data for chunk, data in cut if chunk not in held}:
            self._pack = self._pack or PackWriter(Path(tempfile.gettempdir()), CODING)
            self._packed.update((copy.chunk, copy) for copy in self._pack.append(dict(new)))
            if self._pack.length >= FULL_PACK_BYTES:
                self._keep_pack()

    def _held(self, chunks: Collection[ChunkId]) -> set[ChunkId]:
        """Those that need not be stored. A guest's all count as new, as they do from a mount."""
        if self._is_guest:
            return set()
        with self._server.pool.session(self._tenant) as session:
            locations.promise(session, chunks)  # Or `gc` could take one before the upload ends.
            held = locations.sound_chunks(session, chunks)
        return readable(self._server, self._tenant, held)

    def _keep_pack(self) -> None:
        if self._pack:
            finish(self._pack.path, list(self._packed.values()), CODING)
            data = self._pack.path.read_bytes()
            keep_pack(self._server, self._tenant, data, as_new=self._is_guest)
            self._drop_pack()

    def _drop_pack(self) -> None:
        if self._pack:
            self._pack.close()
            self._pack.path.unlink()
        self._pack, self._packed = None, {}
