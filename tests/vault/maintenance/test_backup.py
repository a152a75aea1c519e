import errno
import os
import random
import shutil
import time
from contextlib import suppress
from itertools import count

import pytest
import trio

from bvfs.catalog.sqlite import schema
from bvfs.catalog.tables import counters
from bvfs.folder.layout import VaultFolder
from bvfs.folder.recover import recover
from bvfs.model.errors import BvfsError
from bvfs.model.operations import TakeSnapshot
from bvfs.stores.protocol import StoreRefused, StoreUnavailable
from bvfs.upkeep.backup import writing
from bvfs.upkeep.backup.archive import StoreTaken
from bvfs.upkeep.backup.ownership import Displaced
from bvfs.vault.maintenance import backup
from bvfs.vault.upload import store_connection
from tests.backups import Killed, folder_store, objects, recovered, verified_rows
from tests.catalogs import TESTER, replicated_rows
from tests.mounts import MIB, SEED, noise
from tests.vaults import driving


@pytest.fixture
def url(tmp_path):
    return folder_store(tmp_path / "store")


async def save(vault, name):
    await vault.write(name, noise(name, 3000))
    return await vault.commits.sync()


def heads(url):
    return [key for key in objects(url, "catalog/") if key[-1].isdigit()]


async def until(condition):
    with trio.fail_after(20):
        while not condition():
            await trio.sleep(0.02)


async def test_a_sync_adds_one_segment_and_an_idle_one_adds_nothing(tmp_path, url):
    async with driving(tmp_path / "v", store=url) as vault:
        await vault.write(b"/big", noise(1, 24 * MIB))
        await vault.settle()
        assert vault.vault.status()["pending_changes"] == 2
        assert list(vault.vault.path_states()) == [{b"/big": "pending"}]
        await vault.commits.sync()
        assert vault.vault.status()["pending_changes"] == 0
        assert len(heads(url)) == 2
        before = objects(url)
        await vault.commits.sync()
        assert objects(url) == before
        assert (await recovered(url, tmp_path / "r"))[1] == replicated_rows(vault.rows)


async def test_work_reaches_the_store_unasked_and_then_the_vault_rests(
    tmp_path, url, meddler, monkeypatch
):
    monkeypatch.setattr(backup, "REMOTE_SECONDS", 0.05)
    monkeypatch.setattr(backup, "RETRY_SECONDS", 0.05)
    async with driving(tmp_path / "v", store=url) as vault:
        await vault.write(b"/a", b"a")
        await vault.settle()
        await until(lambda: not vault.vault.status()["pending_changes"])
        meddler.kill_after(0)
        await trio.sleep(0.5)
        assert vault.vault.status()["last_error"] is None


async def test_each_moment_is_whole_while_a_writer_goes_on(tmp_path, url):
    async with driving(tmp_path / "v", store=url) as vault, trio.open_nursery() as nursery:
        stop = trio.Event()

        async def write():
            for n in count():
                await vault.write(b"/%d" % (n % 7), noise(n, 500))
                await trio.sleep(0.002)
                if stop.is_set():
                    return

        nursery.start_soon(write)
        for _ in range(4):
            wanted = await vault.settle()
            await vault.remote.backup.catch_up()
            found, _ = await recovered(url, tmp_path / "r")
            assert found.seq >= wanted and not found.damage
        stop.set()


@pytest.fixture(params=["folder", "bucket"])
def top(request, tmp_path, monkeypatch):
    """Under it, stores can be made. A folder is quick enough to stop between many small parts."""
    if request.param == "bucket":
        return request.getfixturevalue("bucket").url
    monkeypatch.setattr(writing, "PART_BYTES", 1000)
    return tmp_path.as_uri()


async def test_killed_at_any_step_the_store_has_a_whole_moment_and_the_vault_goes_on(
    tmp_path, top, meddler
):
    for step in count(1):
        here, url, acknowledged = tmp_path / str(step), f"{top}/store{step}", 1
        os.mkdir(tmp_path / f"store{step}")
        with suppress(Killed):
            async with driving(here / "v", store=url) as vault:
                meddler.kill_after(step)
                acknowledged = await save(vault, b"/a")
                await vault.write(b"/a", b"again")
                await vault.settle()
                await vault.remote.backup.checkpoint()
                acknowledged = vault.rows.head()
        survived = meddler.changes_left
        meddler.heal()
        found, _ = await recovered(url, here / "r")
        assert found.seq >= acknowledged and not found.damage
        async with driving(here / "v") as vault:
            await save(vault, b"/b")
        assert (await recovered(url, here / "r"))[1] == verified_rows(here / "v")
        if survived:
            break
    assert step > 10


async def test_a_store_that_fails_and_loses_replies_is_never_taken_for_a_clone(
    tmp_path, url, meddler, monkeypatch
):
    print("seed", SEED)
    monkeypatch.setattr(backup, "RETRY_SECONDS", 0.01)
    chance = random.Random(SEED)
    async with driving(tmp_path / "v", store=url) as vault:
        store = vault.parts.packs.store.inner
        for n in range(60):
            store.fail = store.cut = 0.15
            store.lose_reply, acknowledged = 0.4, vault.remote.backup.seq
            await vault.mkdir(b"/%d" % n)
            with suppress(StoreUnavailable):
                await (vault.remote.backup.checkpoint if n % 9 == 0 else vault.commits.sync)()
            if chance.random() < 0.2:
                found, _ = await recovered(url, tmp_path / "r")
                assert found.seq >= acknowledged and not found.damage
        assert store.injected["lose_reply"] > 10
        meddler.heal()
        await vault.vault.sync(20)
    assert (await recovered(url, tmp_path / "r"))[1] == verified_rows(tmp_path / "v")


async def test_a_checkpoint_replaces_all_before_it(tmp_path, url):
    async with driving(tmp_path / "v", store=url) as vault:
        for name in b"/a", b"/b":
            await save(vault, name)
        await vault.remote.backup.checkpoint()
        assert len(heads(url)) == len(objects(url, "rows/")) == 1
        assert (await recovered(url, tmp_path / "r"))[1] == replicated_rows(vault.rows)


@pytest.mark.parametrize("limit, value", [("_SMALL_CHECKPOINT", 0), ("_MOST_SEGMENTS", 3)])
async def test_segments_that_outgrow_their_checkpoint_lead_to_another(
    tmp_path, url, monkeypatch, limit, value
):
    monkeypatch.setattr(writing, limit, value)
    async with driving(tmp_path / "v", store=url) as vault:
        for n in range(12):
            await save(vault, b"/%d" % n)
    assert len(heads(url)) < 7


async def test_changes_that_outnumber_all_before_them_are_written_once(tmp_path, url, monkeypatch):
    monkeypatch.setattr(writing, "_MANY_CHANGES", 10)
    monkeypatch.setattr(writing, "_SMALL_CHECKPOINT", 0)
    async with driving(tmp_path / "v", store=url) as vault:
        for night, (files, records) in enumerate([(30, 1), (1, 2), (15, 3)]):
            for n in range(files):
                await vault.write(b"/%d-%d" % (night, n), b"a")
            await vault.commits.sync()
            assert len(heads(url)) == records
        assert (await recovered(url, tmp_path / "r"))[1] == replicated_rows(vault.rows)


async def test_an_erasure_leads_to_a_checkpoint_after_a_crash(tmp_path):
    async with driving(tmp_path / "v") as vault:
        await save(vault, b"/a")
        vault.parts.ledger.run(counters.note_erasure)
        await vault.commits.commit()
        vault.crash_copy(tmp_path / "after")
    assert len(heads(url := (tmp_path / "after/store").as_uri())) == 2
    async with driving(tmp_path / "after"):
        pass
    assert len(heads(url)) == 1


async def test_an_erasure_during_a_backup_spoils_it_and_another_follows(tmp_path, url, meddler):
    async with driving(tmp_path / "v", store=url) as vault:
        await vault.vault.commands.apply([TakeSnapshot(1, "s")], TESTER)

        async def erase():
            vault.parts.ledger.run(counters.note_erasure)
            await vault.commits.commit()

        meddler.after_change = lambda: trio.from_thread.run(erase)
        await vault.commits.sync()
        assert len(heads(url)) == len(objects(url, "rows/")) == 1


async def test_a_later_schema_reads_the_old_backup_and_starts_a_new_one(tmp_path, url, monkeypatch):
    async with driving(tmp_path / "v", store=url) as vault:
        await save(vault, b"/a")
    later = "ALTER TABLE entry ADD COLUMN later INTEGER; UPDATE node SET uid = 7"
    with monkeypatch.context() as patch:
        patch.setattr(schema, "MIGRATIONS", (*schema.MIGRATIONS, later))
        _, rows = await recovered(url, tmp_path / "r")
        async with driving(tmp_path / "v") as vault:
            assert rows == replicated_rows(vault.rows)
        assert len(heads(url)) == 1
    with pytest.raises(BvfsError, match="newer release"):
        await recovered(url, tmp_path / "older")


async def assert_harmless(path, url, why):
    """The vault at `path` takes a last write, finds that it is displaced, and stays so."""
    before = objects(url)
    for _ in range(2):
        with pytest.raises(Displaced):
            async with driving(path) as vault:
                for act in vault.remote.backup.confirm_owner, vault.remote.backup.checkpoint:
                    with pytest.raises(Displaced, match=f"{why}.*`bvfs recover`"):
                        await act()
                with pytest.raises(BvfsError) as refusal:
                    await vault.mkdir(b"/more")
                assert refusal.value.errno == errno.EROFS
                assert await vault.read(b"/unsent") == b"unsent"
                state = vault.vault.status()
                assert state["read_only"] and state["pending_changes"] == 2
                assert "read-only" in state["last_error"]
    assert objects(url) == before


async def test_a_displaced_vault_keeps_its_work_and_cannot_harm_the_store(tmp_path, url):
    with pytest.raises(Displaced):
        async with driving(tmp_path / "v", store=url) as vault:
            await save(vault, b"/a")
            await recovered(url, tmp_path / "new", take_over=True)
            before = objects(url)
            await vault.write(b"/unsent", b"unsent")
    assert objects(url) == before
    await assert_harmless(tmp_path / "v", url, "took over")


@pytest.mark.parametrize("checkpoint", [False, True])
async def test_of_a_vault_and_its_clone_the_later_to_write_steps_down(tmp_path, url, checkpoint):
    async with driving(tmp_path / "v", store=url) as vault:
        await save(vault, b"/a")
    shutil.copytree(tmp_path / "v", tmp_path / "clone")
    with pytest.raises(Displaced):
        async with driving(tmp_path / "clone") as clone, driving(tmp_path / "v") as vault:
            await (vault.remote.backup.checkpoint() if checkpoint else save(vault, b"/b"))
            await clone.write(b"/unsent", b"unsent")
    await assert_harmless(tmp_path / "clone", url, "cloned")
    async with driving(tmp_path / "v") as vault:
        await save(vault, b"/c")


async def test_a_catalog_that_was_put_back_alone_is_noticed(tmp_path, url):
    async with driving(tmp_path / "v", store=url):
        pass
    old = (tmp_path / "v/catalog.db").read_bytes()
    async with driving(tmp_path / "v") as vault:
        await vault.mkdir(b"/a")
    (tmp_path / "v/catalog.db").write_bytes(old)
    async with driving(tmp_path / "v") as vault:
        with pytest.raises(BvfsError, match="cloned or restored"):
            await vault.mkdir(b"/b")


async def test_work_is_not_called_stored_if_a_take_over_may_have_missed_it(tmp_path, url, meddler):
    with pytest.raises(Displaced):
        async with driving(tmp_path / "v", store=url) as vault:
            await vault.mkdir(b"/late")
            new = VaultFolder(tmp_path / "new")
            meddler.after_change = lambda: recover(new, url, take_over=True)
    found, rows = await recovered(url, tmp_path / "r")
    assert not found.damage and rows == verified_rows(tmp_path / "new")


async def test_a_store_that_holds_another_vault_is_refused(tmp_path, url):
    async with driving(tmp_path / "v", store=url):
        pass
    shutil.rmtree(tmp_path / "store")
    async with driving(tmp_path / "other", store=url):
        pass
    before = objects(url)
    for name in "v", "new":
        with pytest.raises(StoreTaken, match="bvfs recover"):
            async with driving(tmp_path / name, store=url):
                pass
    assert objects(url) == before and not VaultFolder(tmp_path / "new").is_vault()


async def test_an_empty_mount_point_is_not_taken_for_the_store(tmp_path, url):
    with pytest.raises(BvfsError, match="no longer holds"):
        async with driving(tmp_path / "v", store=url) as vault:
            os.rename(tmp_path / "store", tmp_path / "unplugged")
            os.mkdir(tmp_path / "store")
            with pytest.raises(StoreRefused):
                await save(vault, b"/a")
    with pytest.raises(BvfsError, match="no longer holds"):
        async with driving(tmp_path / "v") as vault:
            told_at_mount = vault.remote.backup.obstacle
    assert "no longer holds" in told_at_mount.cause and objects(url) == {}


@pytest.mark.parametrize("harm", ["lose a head", "lose the last", "flip the last"])
async def test_the_owner_mends_a_chain_whose_heads_are_harmed(tmp_path, url, harm):
    async with driving(tmp_path / "v", store=url) as vault:
        for name in b"/a", b"/b":
            await save(vault, name)
        head = tmp_path / "store" / heads(url)[1 if harm == "lose a head" else -1]
        head.write_bytes(b"junk") if harm == "flip the last" else head.unlink()
        await save(vault, b"/c")
    found, rows = await recovered(url, tmp_path / "r")
    assert not found.damage and rows == verified_rows(tmp_path / "v")


async def test_a_wrong_key_is_named_at_mount_even_if_the_first_answer_is_slow(
    tmp_path, url, monkeypatch
):
    def refuse(store):
        time.sleep(store_connection.PATIENCE_SECONDS + 0.2)
        raise StoreRefused(store.url, "the credentials are wrong", "Correct them")

    async with driving(tmp_path / "v", store=url) as vault:
        with monkeypatch.context() as patch, pytest.raises(StoreRefused, match="credentials"):
            patch.setattr(store_connection, "probe", refuse)
            await vault.remote.require_usable()
