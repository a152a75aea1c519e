"""The Durable invariant under power cuts, which lose more than SIGKILL does."""

import copy
import random
import shutil
from contextlib import closing

import pytest

from bvfs.control.host import open_vault
from bvfs.folder import settings
from bvfs.folder.create import create_vault
from bvfs.folder.layout import VaultFolder
from bvfs.folder.recover import recover
from bvfs.vault.write import commit_loop
from tests.mounts import SCALE, SEED
from tests.vault.power import Disk, skip_real_syncs
from tests.vault.promises import Load, Lost, judging, moved, verify
from tests.vaults import Driver, driving


async def cut_power(root, monkeypatch, dice, work, ignores, promises=()):
    """An image, with what was promised by then, from before each sync and from after the last."""
    cuts = []
    with monkeypatch.context() as patch, closing(Disk(root, patch)) as disk:
        load = Load(None, dice)
        load.promises.update(promises)

        def cut():
            image = disk.image(root.with_name(f"{root.name}-{len(cuts)}"), dice)
            cuts.append((image, copy.deepcopy(load.promises), dict(load.stored)))

        disk.ignores, disk.before_sync = ignores, cut
        async with driving(root / "vault") as load.vault:
            await work(load)
        cut()
    return cuts


async def survive_cuts(
    tmp_path, monkeypatch, seed, work=Load.writers, ignores=lambda path: False, apart=False
):
    """Cut the power at each sync of a load, and open what is left. Returns how many cuts.

    With `apart`, the store is another folder, as on a second disk. One image also loses power
    again, at each sync of its own repair.
    """
    print("seed", seed)
    monkeypatch.setattr(commit_loop, "_WAL_COMMITS", 7)
    skip_real_syncs(monkeypatch)
    (root := tmp_path / "disk").mkdir(parents=True)
    if apart:
        (root / "store").mkdir()
    chosen = settings.fresh()._replace(store=(root / "store").as_uri() if apart else None)
    create_vault(VaultFolder(root / "vault"), chosen)
    dice = random.Random(seed)
    cuts = await cut_power(root, monkeypatch, dice, work, ignores)
    image, promises, _ = cuts.pop(len(cuts) // 2)
    with judging(f"at cut {image.name}"):
        cuts += await cut_power(moved(image), monkeypatch, dice, _idle, ignores, promises)
    for image, promises, stored in cuts:
        with judging(f"at cut {image.name}"):
            if stored:
                store = (image / "store" if apart else image / "vault/store").as_uri()
                assert not recover(VaultFolder(image / "copy"), store, take_over=False).damage
                async with open_vault(VaultFolder(image / "copy")) as recovered:
                    await verify(Driver(recovered), stored)
            async with driving(moved(image) / "vault") as after:
                await verify(after, promises)
                assert await after.check() == []
        shutil.rmtree(image)
    return len(cuts)


async def _idle(_load):
    pass


@pytest.mark.parametrize("round", range(int(2 * SCALE)))
async def test_durable_after_a_power_cut_at_every_sync(tmp_path, monkeypatch, round):
    assert await survive_cuts(tmp_path, monkeypatch, f"{SEED} {round}") > 50


@pytest.mark.parametrize("apart", [False, True], ids=["embedded", "second_disk"])
async def test_a_power_cut_in_upkeep_spares_the_vault_and_its_backup(tmp_path, monkeypatch, apart):
    assert await survive_cuts(tmp_path, monkeypatch, SEED, Load.upkeep, apart=apart) > 30


@pytest.mark.parametrize(
    ("unsynced", "work"),
    [
        *((path, Load.writers) for path in ("outbox/*", "outbox", "spools/*", "spools")),
        *((path, Load.writers) for path in ("catalog.db", "catalog.db-wal", "store/packs/*")),
        *((path, Load.upkeep) for path in ("store/.uploads/*", "store/rows/*", "vault/.*.tmp")),
    ],
)
async def test_a_sync_that_is_left_out_is_caught(tmp_path, monkeypatch, unsynced, work):
    with pytest.raises(Lost):
        for seed in range(5):
            folder = tmp_path / str(seed)
            await survive_cuts(folder, monkeypatch, seed, work, lambda path: path.match(unsynced))
