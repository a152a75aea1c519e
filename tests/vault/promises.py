"""Work that notes what a power cut must spare, and holding a vault to that."""

import errno
import os
import traceback
from contextlib import contextmanager
from pathlib import Path

import apsw
import trio

from bvfs.content.pack import stored_packs
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.upkeep.backup.ownership import Displaced
from tests.mounts import KIB, REPOSITORY, noise

PAGE = 4 * KIB


class Lost(Exception):
    pass


@contextmanager
def judging(cut):
    """Raise Lost only for a broken promise, or for damage that the vault reports."""
    try:
        yield
    except Exception as error:
        if ExceptionGroup("", [error]).subgroup(_is_no_loss):
            raise
        raise Lost(cut) from error


def _is_no_loss(error):
    if isinstance(error, Displaced | apsw.CorruptError) or "vault.json cannot be read" in str(
        error
    ):
        return False
    if isinstance(error, FileNotFoundError):
        return "vault" not in Path(error.filename).parts
    if isinstance(error, BvfsError):
        return error.errno not in (errno.EIO, errno.ENOENT) or "Unexpected" in error.cause
    if isinstance(error, AssertionError):
        place = traceback.extract_tb(error.__traceback__)[-1].filename
        return not Path(place).is_relative_to(REPOSITORY / "tests")
    return not isinstance(error, ExceptionGroup)


class Load:
    """Each promise lists what a range may hold after a cut: its synced bytes, or any later ones."""

    def __init__(self, vault, dice):
        self.vault, self.dice, self.promises = vault, dice, {}
        self.stored = {}  # The promises that the store must keep alone.

    def _may_hold(self, place, data):
        if place in self.promises:
            self.promises[place].append(data)

    async def replace(self, rounds):
        for _ in range(rounds):
            data = self.dice.randbytes(self.dice.choice([10, 20 * KIB, 300 * KIB]))
            await self.vault.write(b"/new", data)
            self._may_hold((b"/replaced", 0, None), data)
            await self.vault.move(b"/new", b"/replaced")
            if self.dice.random() < 0.6:
                await (self.vault.commits.sync if self.dice.random() < 0.3 else self.commit)()
                self.promises[b"/replaced", 0, None] = [data]

    async def commit(self):
        await self.vault.commits.commit()

    async def database(self, rounds):
        handle = await self.vault.open(b"/database")
        for _ in range(rounds):
            pages = self.dice.sample(range(24), self.dice.choice([1, 12]))
            writes = {(b"/database", n * PAGE, PAGE): self.dice.randbytes(PAGE) for n in pages}
            for place, data in writes.items():
                self._may_hold(place, data)
                await self.vault.files.write(handle, place[1], data)
            await self.vault.files.fsync(handle.node)
            self.promises.update({place: [data] for place, data in writes.items()})
            if self.dice.random() < 0.2:
                await self.vault.files.release(handle)
                handle = await self.vault.open(b"/database")
        await self.vault.files.release(handle)

    async def log(self, rounds):
        handle, size = await self.vault.open(b"/log", os.O_WRONLY | os.O_APPEND), 0
        for number in range(rounds):
            data = noise(number, self.dice.choice([100, 40 * KIB]))
            await self.vault.files.write(handle, size, data)
            await self.vault.files.fsync(handle.node)
            self.promises[b"/log", size, len(data)] = [data]
            size += len(data)
        await self.vault.files.release(handle)

    async def writers(self):
        async with trio.open_nursery() as nursery:
            for work in self.replace, self.database, self.log:
                nursery.start_soon(work, 10)

    async def upkeep(self):
        """The only copy of a kept file moves to a new pack, and its old one is deleted."""
        await self.vault.write(b"/kept", self.dice.randbytes(20 * KIB))
        await self.vault.settle()
        await self.vault.overwrite(b"/kept", 5 * KIB, b"in place, so that its chunk is trimmed")
        data = await self.vault.read(b"/kept")
        await self.vault.write(b"/erased", self.dice.randbytes(20 * KIB))
        kept = {(b"/kept", 0, None): [data]}
        await self.vault.commits.sync()
        self.promises.update(kept)
        self.stored.update(kept)
        await self.vault.write(b"/erased", b"less")
        await self.vault.write(b"/forgotten", b"replaced, so that its rows go")
        await self.vault.move(b"/erased", b"/forgotten")
        await self.vault.prune(keep=1)
        assert self.vault.rows.query("SELECT 1 FROM gap")
        before = stored_packs(self.vault.parts.packs.store)
        await self.vault.collect()
        await self.vault.commits.sync()
        assert self.vault.rows.query("SELECT 1 FROM chunk WHERE kept <> x''")
        assert before.keys() - stored_packs(self.vault.parts.packs.store).keys()


def moved(image):
    """Lead the image's vault to the image's store."""
    if (folder := VaultFolder(image / "vault")).settings().store:
        folder.change_setting("store", (image / "store").as_uri())
    return image


async def verify(vault, promises):
    paths = {place[0] for place in promises}
    assert {path for path in paths if vault.node(path)} == paths
    files = {path: await vault.read(path) for path in paths}
    for (path, start, length), allowed in promises.items():
        assert files[path][start:][:length] in allowed, (path, start)
