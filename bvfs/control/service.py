"""What a command may ask of the process that holds a vault."""

from functools import partial
from typing import Any

import trio

from bvfs.model.ids import ChunkId, NodeId
from bvfs.model.operations import decode
from bvfs.model.records import Content
from bvfs.stores.protocol import MissingObject, ShortObject, StoredObject
from bvfs.vault.authors import author_of
from bvfs.vault.drafts import Draft
from bvfs.vault.vault import Vault

_CONFIGURING = trio.Lock()  # Two commands must not both start from the same settings.
# A command that calls no others leaves nothing of its own to upload.
READING = frozenset(
    {"status", "mount_point", "settle", "writers", "key", "chunk", "read_object", "list_objects"}
)


class Service:
    """One for each connection. Every public method can be called through the socket."""

    def __init__(self, vault: Vault, mount_point: bytes | None, uid: int) -> None:
        self._vault, self._mount_point, self._author = vault, mount_point, author_of(uid)
        self._draft: Draft | None = None

    async def status(self) -> dict[str, Any]:
        await self._vault.link.refresh()
        return self._vault.status()

    async def mount_point(self) -> bytes | None:
        return self._mount_point

    async def pending_paths(self) -> list[bytes]:
        return self._vault.pending_paths()

    async def settle(self, open_files: bool) -> int:
        return await self._vault.commits.settle(open_files=open_files)

    async def sync(self, timeout: float | None) -> int:
        return await self._vault.sync(timeout)

    async def set_patience(self, seconds: float | None) -> None:
        """How long the mount's end waits for the store. With None, for as long as it answers."""
        self._vault.patience = seconds

    async def outcome(self) -> None:
        """Wait for the mount to end. Raises if its last work could not be stored."""
        await self._vault.finished.wait()
        if error := self._vault.unfinished:
            raise error

    async def commit(self) -> int:
        await self._vault.commits.commit()
        return self._vault.commits.durable_seq

    async def configure(self, name: str, value: object) -> None:
        async with _CONFIGURING:
            await trio.to_thread.run_sync(self._vault.folder.change_setting, name, value)

    async def key(self) -> bytes | None:
        return self._vault.packs.coding.key

    async def chunk(self, chunk: ChunkId) -> bytes:
        return await self._vault.reading.chunk(chunk)

    async def read_object(self, key: str, offset: int, length: int | None) -> bytes | str:
        """The bytes, or the name of the error that says why the store lacks them."""
        try:
            return await self._vault.link.call(
                partial(self._vault.packs.store.read, key, offset, length)
            )
        except (MissingObject, ShortObject) as error:
            return type(error).__name__

    async def list_objects(self, prefix: str) -> list[StoredObject]:
        return await self._vault.link.call(lambda: list(self._vault.packs.store.list(prefix)))

    async def writers(self) -> list[NodeId]:
        return list(self._vault.saves.writers)

    async def apply(self, operations: tuple[bytes, ...]) -> None:
        await self._vault.batches.apply([decode(each) for each in operations], self._author)

    async def store(
        self, pieces: tuple[tuple[int, bytes], ...], first: bool, size: int | None
    ) -> Content | None:
        """Add to a file's bytes. Giving its size ends it; starting another drops it."""
        draft = self._vault.draft() if first or self._draft is None else self._draft
        self._draft = None
        for offset, data in pieces:
            await draft.write(offset, data)
        if size is not None:
            return await draft.finish(size)
        self._draft = draft
        return None
