"""A real vault with no mount, driven by path as the kernel would drive it."""

import os
import shutil
import stat
import time
from contextlib import asynccontextmanager

from bvfs.catalog.tables import garbage
from bvfs.control.host import open_vault
from bvfs.folder import settings
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from bvfs.model.ids import NOW
from bvfs.model.progress import SILENT
from bvfs.namespace import paths
from bvfs.namespace.plans import forgetting
from bvfs.namespace.plans.pruning import Policy, planning
from bvfs.namespace.scratch import Scratch
from bvfs.upkeep.check import check
from tests.catalogs import TESTER


class Driver:
    process = 1  # The one that makes the calls.
    by = TESTER

    def __init__(self, vault):
        self.vault, self.rows = vault, vault.rows
        self.parts, self.remote = vault._parts, vault._remote
        self.files, self.names, self.commits = vault.files, vault.tree, self.parts.commits

    def node(self, path, seq=NOW):
        return paths.find(self.rows, path, seq)

    async def mkdir(self, path):
        await self.names.make(*paths.place(self.rows, path), stat.S_IFDIR | 0o755, self.by, 0, 0)

    async def open(self, path, flags=os.O_RDWR):
        """Open a file, making it if needed."""
        if node := self.node(path):
            return await self.files.open(node.id, flags, self.by)
        place = paths.place(self.rows, path)
        node = await self.names.make(
            *place, stat.S_IFREG | 0o644, self.by, 0, 0, process=self.process
        )
        return self.files.open_new(node, flags, self.by)

    async def pour(self, handle, offset, data):
        for start in range(0, len(data), 1 << 20):
            await self.files.write(handle, offset + start, data[start : start + (1 << 20)])

    async def write(self, path, data, offset=0, flags=os.O_WRONLY | os.O_TRUNC):
        handle = await self.open(path, flags)
        try:
            await self.pour(handle, offset, data)
        finally:
            await self.files.release(handle)

    async def overwrite(self, path, offset, data):
        await self.write(path, data, offset, os.O_WRONLY)

    async def append(self, path, data):
        size = self.files.current(node).size if (node := self.node(path)) else 0
        await self.write(path, data, size, os.O_WRONLY | os.O_APPEND)

    async def read(self, path):
        handle = await self.files.open(self.node(path).id, os.O_RDONLY, self.by)
        try:
            data = bytearray()
            while part := await self.files.read(handle, len(data), 1 << 20):
                data += part
            return bytes(data)
        finally:
            await self.files.release(handle)

    async def copy(self, path, new, start=0, length=1 << 40):
        source, target = await self.open(path, os.O_RDONLY), await self.open(new)
        try:
            await self.vault.ranges.copy(source, start, target, 0, length)
        finally:
            await self.files.release(source)
            await self.files.release(target)

    async def move(self, path, new):
        places = *paths.place(self.rows, path), *paths.place(self.rows, new)
        await self.names.rename(*places, self.by, self.process)

    async def remove(self, path):
        place = paths.place(self.rows, path)
        await self.names.remove(*place, self.by, self.process, folder=self.node(path).is_folder)

    async def settle(self, open_files=False):
        return await self.commits.settle(open_files=open_files)

    async def versions(self, path):
        """The bytes of each version of the node at `path`, oldest first."""
        await self.settle()
        versions = self.rows.versions(self.node(path).id)
        return [b"".join(self.parts.reader.stream(version.content)) for version in versions]

    async def stored_bytes(self):
        await self.commits.sync()
        return sum(stored.size for stored in self.parts.packs.store.list("packs/"))

    async def check(self):
        await self.commits.sync()
        assert garbage.duplicated(self.rows) == []  # Legal, but a lone writer has nobody to race.
        return check(self.rows, self.parts.reader, self.parts.packs, data=True)

    async def apply(self, *operations):
        await self.vault.commands.apply(list(operations), self.by)
        await self.commits.commit()

    async def prune(self, path=b"/", **policy):
        await self.settle()
        with planning(self.rows, path, Policy(**policy)) as plan:
            await self.apply(*plan.operations(time.time_ns()))
            if not self.vault.folder.settings().is_replica:
                for phase in forgetting.phases(plan, time.time_ns(), Scratch(self.rows)):
                    await self.apply(*phase)

    async def collect(self, grace=0):
        return await self.remote.collect(grace, False, SILENT)

    def crash_copy(self, path):
        """The vault's folder as SIGKILL would leave it."""
        folder = self.vault.folder.path
        while True:  # A thread may move a pack to the store meanwhile, which a kill would stop.
            names = set(folder.rglob("*"))
            try:
                shutil.copytree(folder, path, ignore=shutil.ignore_patterns("*-shm"))
            except shutil.Error:
                if names == set(folder.rglob("*")):
                    raise
            if names == set(folder.rglob("*")):
                return path
            shutil.rmtree(path)


@asynccontextmanager
async def driving(path, **chosen):
    """Open the vault at `path`, making it with these settings if needed."""
    folder = VaultFolder(path)
    if not folder.is_vault():
        create_vault(folder, settings.fresh()._replace(**chosen))
    with folder.held():
        async with open_vault(folder) as vault:
            await vault._remote.backup.require_own_store()
            yield Driver(vault)


async def fill(path, url, files, **settings):
    """A vault that holds these files, and has none of their bytes on this machine."""
    async with driving(path, store=url, **settings) as vault:
        for name, data in files.items():
            await vault.write(name, data)
    shutil.rmtree(path / "cache")
