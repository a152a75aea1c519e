"""A power cut in `init`, `recover` or a replica's first mount: a whole vault, or a second try."""

import itertools
import random
import shutil
from contextlib import closing

import pytest

from bvfs.control.host import open_vault
from bvfs.folder import settings
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from bvfs.folder.recover import recover
from bvfs.folder.settings import NO_EPOCH
from bvfs.replica.create import join
from tests.mounts import KIB, SCALE, SEED, noise
from tests.replicas import devices
from tests.vault.power import Disk, skip_real_syncs
from tests.vault.promises import Lost, judging, moved
from tests.vaults import Driver, driving

OLD, NEW = noise(1, 20 * KIB), noise(2, 20 * KIB)
SHARE = SCALE / 5  # A longer run cuts at every sync.


class Init:
    """Each method takes the top of a disk. `done` says that the command had returned."""

    async def prepare(self, top):
        pass

    def folder(self, top):
        return VaultFolder(top / "new/parents/vault")

    def run(self, top):
        create_vault(self.folder(top))

    async def verify(self, top, done):
        async with driving(self.folder(top).path) as vault:
            await vault.write(b"/file", NEW)
            assert await vault.check() == []
        await require_in_store(top, self.folder(top))


class InitApart(Init):
    def folder(self, top):
        return VaultFolder(top / "vault")

    def run(self, top):
        create_vault(self.folder(top), settings.fresh()._replace(store=(top / "store").as_uri()))

    async def verify(self, top, done):
        await super().verify(moved(top), done)


class Recover(Init):
    take_over, store = False, "store"

    async def prepare(self, top):
        await self.save(top, NEW)

    async def save(self, top, data):
        async with driving(top.with_name("lost"), store=(top / self.store).as_uri()) as vault:
            await vault.write(b"/file", data)

    def run(self, top):
        url = (top / self.store).as_uri()
        assert not recover(self.folder(top), url, take_over=self.take_over).damage

    async def verify(self, top, done):
        folder = self.folder(top)
        if folder.settings().store:
            folder.change_setting("store", (top / self.store).as_uri())
        if self.take_over and folder.settings().epoch == NO_EPOCH:  # It is the earlier copy.
            assert not done and await content(folder) == OLD
            self.run(top)
        assert await content(folder) == NEW
        if self.take_over:
            async with driving(folder.path) as vault:
                await vault.write(b"/later", OLD)
                assert await vault.check() == []
            await require_in_store(top, folder)


class TakeOverFromACopy(Recover):
    take_over = True

    async def prepare(self, top):
        await self.save(top, OLD)
        recover(self.folder(top), (top / self.store).as_uri(), take_over=False)
        await self.save(top, NEW)


class RecoverAroundItsStore(Recover):
    take_over, store = True, "new/parents/vault/store"


class Join(Init):
    def __init__(self, url):
        self.url = url

    async def prepare(self, top):
        async with devices(top.parent, self.url, "other") as (other,):
            await other.write(b"/file", NEW)
            await other.sync()

    def run(self, top):
        join(self.folder(top), settings.fresh()._replace(store=self.url, name="new"))

    async def verify(self, top, done):
        assert await content(self.folder(top)) == NEW


async def content(folder):
    async with open_vault(folder) as vault:
        return await Driver(vault).read(b"/file")


async def require_in_store(top, folder):
    url = folder.settings().store or folder.store.as_uri()
    assert not recover(copy := VaultFolder(top / "copy"), url, take_over=False).damage
    assert await content(copy) == NEW


async def survive_cuts(tmp_path, monkeypatch, seed, command, share, ignores=lambda path: False):
    """Cut the power before this share of the command's syncs, and after it. Returns the syncs."""
    print("seed", seed)
    skip_real_syncs(monkeypatch)
    (root := tmp_path / "disk").mkdir(parents=True)
    await command.prepare(root)
    dice, images, syncs = random.Random(seed), [], itertools.count()
    with monkeypatch.context() as patch, closing(Disk(root, patch)) as disk:

        def cut():
            images.append(disk.image(tmp_path / f"cut-{len(images)}", dice))

        def before_sync():
            # Until its own files are marked as such, a folder may look like somebody else's.
            if dice.random() < share * (5 if next(syncs) < 4 else 1):
                cut()

        disk.ignores, disk.before_sync = ignores, before_sync
        command.run(root)
        early = len(images)
        for _ in range(2):
            cut()
    for number, image in reversed(list(enumerate(images))):
        with judging(f"at {image.name}"):
            if not command.folder(image).is_vault():
                assert number < early
                command.run(image)
            await command.verify(image, done=number >= early)
        shutil.rmtree(image)
    return next(syncs)


@pytest.mark.parametrize(
    "command", [Init, InitApart, Recover, TakeOverFromACopy, RecoverAroundItsStore]
)
async def test_a_cut_leaves_a_whole_vault_or_a_folder_to_try_again_in(
    tmp_path, monkeypatch, command
):
    assert await survive_cuts(tmp_path, monkeypatch, SEED, command(), SHARE) > 15


async def test_a_cut_leaves_a_whole_replica_or_a_folder_to_try_again_in(
    by_hand, api, tmp_path, monkeypatch
):
    assert await survive_cuts(tmp_path, monkeypatch, SEED, Join(api.url), SHARE) > 15


@pytest.mark.parametrize(
    ("unsynced", "command"),
    [
        *((path, Init) for path in ("new", "parents", "vault", "vault/.*.tmp", "catalog.db")),
        *((path, Recover) for path in ("new", "parents", "vault", "vault/.*.tmp", "recovered.db")),
    ],
)
async def test_a_sync_that_is_left_out_is_caught(tmp_path, monkeypatch, unsynced, command):
    with pytest.raises(Lost):
        for seed in range(20):
            folder = tmp_path / str(seed)
            await survive_cuts(folder, monkeypatch, seed, command(), 0, lambda p: p.match(unsynced))
