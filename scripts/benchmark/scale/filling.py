"""Filling a vault with no mount: the operations that `bvfs put` makes, through the same rules."""

import os
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from stat import S_IFDIR, S_IFREG

import trio

from bvfs.control.host import open_vault
from bvfs.folder import settings
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from bvfs.model import activities
from bvfs.model.ids import ROOT, NodeId, new_id
from bvfs.model.operations import Make, Operation, Save, TakeSnapshot
from bvfs.model.records import Content
from bvfs.vault.vault import Vault

_BATCH = 500
_FILES_A_FOLDER, _FOLDERS_A_FOLDER = 100, 100


class Filler:
    """Every file and every version has bytes of its own."""

    def __init__(self, vault: Vault) -> None:
        self._vault, self._count = vault, 0
        self._batch: list[Operation] = []
        self._by = activities.own("benchmark")

    async def switch_to(self, by: activities.Activity) -> None:
        await self.flush()
        self._by = by

    async def folder(self, parent: NodeId, name: bytes) -> NodeId:
        return await self._make(parent, name, S_IFDIR | 0o755, None)

    async def file(self, parent: NodeId, name: bytes) -> NodeId:
        return await self._make(parent, name, S_IFREG | 0o644, await self._content())

    async def save(self, node: NodeId, base: int) -> None:
        now = time.time_ns()
        await self.add(Save(now, node, base, await self._content(), now))

    async def add(self, operation: Operation) -> None:
        self._batch.append(operation)
        if len(self._batch) >= _BATCH:
            await self.flush()

    async def flush(self) -> None:
        batch, self._batch = self._batch, []
        await self._vault.commands.apply(batch, self._by)

    async def _make(
        self, parent: NodeId, name: bytes, mode: int, content: Content | None
    ) -> NodeId:
        node, owner = new_id(), (os.geteuid(), os.getegid())
        await self.add(Make(time.time_ns(), node, parent, name, mode, *owner, content=content))
        return node

    async def _content(self) -> Content:
        self._count += 1
        draft, data = self._vault.draft(), b"Save number %d\n" % self._count
        await draft.write(0, data)
        return await draft.finish(len(data))


Shape = Callable[[Filler, NodeId, int], Awaitable[None]]
"""Fills a folder to a size."""


async def many_files(filler: Filler, top: NodeId, size: int) -> None:
    branch = leaf = top
    for number in range(size):
        if number % (_FILES_A_FOLDER * _FOLDERS_A_FOLDER) == 0:
            branch = await filler.folder(top, b"branch-%d" % number)
        if number % _FILES_A_FOLDER == 0:
            leaf = await filler.folder(branch, b"leaf-%d" % number)
        await filler.file(leaf, b"file-%d.txt" % number)


async def many_entries(filler: Filler, top: NodeId, size: int) -> None:
    for number in range(size):
        await filler.file(top, b"file-%d.txt" % number)


async def many_versions(filler: Filler, top: NodeId, size: int) -> None:
    node = await filler.file(top, b"saved")
    for base in range(1, size):
        await filler.save(node, base)


async def many_snapshots(filler: Filler, top: NodeId, size: int) -> None:
    """Each holds one more file than the last, and another version of the first."""
    node = await filler.file(top, b"saved")
    for number in range(1, size + 1):
        await filler.save(node, number)
        await filler.file(top, b"file-%d.txt" % number)
        await filler.add(TakeSnapshot(time.time_ns(), f"snapshot-{number}"))


async def deep_folders(filler: Filler, top: NodeId, size: int) -> None:
    for _ in range(size):
        top = await filler.folder(top, b"d")
    await filler.file(top, b"bottom")


async def nothing(_filler: Filler, _top: NodeId, _size: int) -> None:
    pass


def fill(path: Path, shape: Shape, size: int) -> None:
    """Make a vault that holds `/file`, and the shape under `/top`."""

    async def work() -> None:
        async with open_vault(folder) as vault:
            filler = Filler(vault)
            await filler.file(ROOT, b"file")
            await shape(filler, await filler.folder(ROOT, b"top"), size)
            await filler.flush()

    # The indexer would start whenever a command leaves the daemon idle, and compete with it.
    create_vault(folder := VaultFolder(path), settings.fresh()._replace(indexing="manual"))
    with folder.held():
        trio.run(work)
