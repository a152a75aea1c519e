import threading

import pytest
import trio

from bvfs.catalog.tables import chunks, quarantine
from bvfs.stores.protocol import StoreUnavailable
from bvfs.vault.upload import pack_uploader
from tests.backups import recovered
from tests.mounts import KIB, MIB, noise
from tests.vaults import driving


@pytest.fixture
async def held(tmp_path, monkeypatch):
    """A vault whose uploads wait until `vault.go` is set, and are listed in `vault.begun`."""
    async with driving(tmp_path / "vault", store=(tmp_path / "store").as_uri()) as vault:
        store = vault.parts.packs.store.inner
        vault.go, vault.begun, put_file = threading.Event(), [], store.put_file

        def slowly(key, path):
            vault.begun.append(key)
            vault.go.wait(30)
            put_file(key, path)

        monkeypatch.setattr(store, "put_file", slowly)
        yield vault
        vault.go.set()
        assert await vault.check() == []


async def close_packs(vault, count):
    for number in range(count):
        await vault.write(b"/%d" % number, noise(number, 100 * KIB))
        await vault.parts.intake.retire(everything=True)
        await vault.settle()


async def test_several_packs_are_uploaded_at_once_but_not_all(held):
    await close_packs(held, 7)
    with trio.fail_after(20):
        while len(held.begun) < 4:
            await trio.sleep(0.01)
    await trio.sleep(0.1)
    assert len(held.begun) == 4


async def test_writers_slow_down_only_while_the_store_is_far_behind(held, monkeypatch):
    monkeypatch.setattr(pack_uploader, "BACKLOG_BYTES", 150 * KIB)
    await close_packs(held, 2)
    await trio.sleep(0.5)
    with trio.move_on_after(0.5) as waiting:
        await held.write(b"/slowed", bytes(MIB))
    assert waiting.cancelled_caught
    held.go.set()
    await held.commits.sync()
    assert not held.parts.ledger.pace.slowed


async def test_offline_only_the_disk_bounds_the_queue(held, monkeypatch, tmp_path):
    monkeypatch.setattr(pack_uploader, "BACKLOG_BYTES", 0)
    held.go.set()
    await held.commits.sync()
    (tmp_path / "store").rename(tmp_path / "unplugged")
    assert not await held.remote.link.answers()
    await close_packs(held, 3)
    assert not held.parts.ledger.pace.slowed
    with pytest.raises(StoreUnavailable):
        await held.commits.sync()
    assert not (tmp_path / "store").exists()
    (tmp_path / "unplugged").rename(tmp_path / "store")


@pytest.mark.parametrize("healed_first", [False, True])
async def test_a_pack_lost_from_the_outbox_harms_only_its_own_files(tmp_path, healed_first):
    async with driving(tmp_path / "v", store=(tmp_path / "store").as_uri()) as vault:
        await vault.commits.sync()
        (tmp_path / "store").rename(tmp_path / "unplugged")
        assert not await vault.remote.link.answers()
        await close_packs(vault, 1)
        [pack] = (tmp_path / "v/outbox").iterdir()
        pack.unlink()
        if healed_first:
            vault.parts.ledger.run(
                quarantine.add, chunks.in_pack(vault.rows, bytes.fromhex(pack.name))
            )
            await close_packs(vault, 1)
        await vault.write(b"/later", b"later")
        await vault.settle()
        (tmp_path / "unplugged").rename(tmp_path / "store")
        if not healed_first:
            assert {problem.path for problem in await vault.check()} == {None, b"/0"}
            assert pack.name in vault.vault.status()["last_error"]
            await close_packs(vault, 1)
        await vault.collect()
        assert await vault.check() == []
        assert vault.vault.status()["last_error"] is None
    assert (await recovered((tmp_path / "store").as_uri(), tmp_path / "r"))[0].damage == []
    async with driving(tmp_path / "v") as vault:
        assert await vault.check() == []
