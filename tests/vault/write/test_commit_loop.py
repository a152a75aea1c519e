"""The invariants that the order of writing protects."""

import errno
import os
from contextlib import closing
from pathlib import Path

import pytest
import trio

from bvfs.catalog.sqlite.connection import Catalog, CatalogReader
from bvfs.catalog.transaction import Transaction
from bvfs.content.pack import PackWriter
from bvfs.model.errors import BvfsError
from bvfs.namespace import paths
from bvfs.vault.write import commit_loop
from tests.mounts import KIB, MIB, noise
from tests.vaults import driving


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


async def busy_writers(vault, rounds=15):
    async def writer(name, size):
        for number in range(rounds):
            await vault.write(name + b".tmp", noise((name, number), size))
            await vault.move(name + b".tmp", name)
            await (vault.commits.commit() if number % 3 else trio.sleep(0.001))

    async with trio.open_nursery() as nursery:
        for number, size in enumerate([10, 5 * KIB, 400 * KIB, 2 * MIB]):
            nursery.start_soon(writer, b"/%d" % number, size)


async def test_verified_a_commit_names_only_chunks_that_are_synced(vault, monkeypatch):
    synced, checked, fdatasync, commit = {}, set(), os.fdatasync, Catalog.commit

    def noting_sync(fd):
        name, size = os.path.basename(os.readlink(f"/proc/self/fd/{fd}")), os.fstat(fd).st_size
        fdatasync(fd)
        synced[name] = size

    def checking_commit(catalog):
        for node, number in catalog.tx.query("SELECT node, number FROM version"):
            for run in vault.parts.reader.runs(catalog.tx.version(node, number).content):
                sql = "SELECT pack, position + length FROM chunk WHERE id = ?"
                ((pack, end),) = catalog.tx.query(sql, run.chunk)
                assert synced[pack.hex()] >= end
                checked.add(run.chunk)
        commit(catalog)

    monkeypatch.setattr(os, "fdatasync", noting_sync)
    monkeypatch.setattr(Catalog, "commit", checking_commit)
    await busy_writers(vault)
    assert len(checked) > 50


async def test_ordered_seqs_rise_without_gaps_though_changes_are_refused(vault):
    await busy_writers(vault, rounds=3)
    with pytest.raises(BvfsError):
        await vault.mkdir(b"/0")
    await vault.mkdir(b"/last")
    changes = vault.rows.changes(0)
    assert [change.seq for change in changes] == list(range(1, vault.rows.head() + 1))
    assert [change.time for change in changes] == sorted(change.time for change in changes)


async def test_atomic_a_change_that_fails_half_way_leaves_nothing(vault, monkeypatch):
    await vault.write(b"/old", b"old")
    await vault.write(b"/new", b"new")
    head, open_entry = vault.rows.head(), Transaction.open_entry

    def fail_the_rename(tx, *arguments):
        assert tx.seq <= head
        open_entry(tx, *arguments)

    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(Transaction, "open_entry", fail_the_rename)
        await vault.move(b"/new", b"/old")
    assert (await vault.read(b"/old"), await vault.read(b"/new")) == (b"old", b"new")
    assert await vault.settle() == head


async def test_byte_free_a_move_reads_and_writes_no_content(vault, monkeypatch):
    await vault.mkdir(b"/folder")
    await vault.write(b"/folder/file", noise(0, MIB))
    await vault.commits.sync()
    with monkeypatch.context() as patch:
        patch.setattr(PackWriter, "append", failing(errno.EIO))
        patch.setattr(type(vault.parts.packs), "read", failing(errno.EIO))
        await vault.move(b"/folder/file", b"/folder/renamed")
        await vault.move(b"/folder", b"/moved")
        await vault.settle()
    assert await vault.read(b"/moved/renamed") == noise(0, MIB)


async def test_no_change_commits_ahead_of_an_earlier_seal(vault):
    await vault.write(b"/large", noise(0, 7 * MIB))
    await vault.mkdir(b"/done")
    await vault.commits.commit()
    with closing(CatalogReader(vault.vault.folder.catalog)) as committed:
        assert paths.find(committed, b"/large").size == 7 * MIB


async def test_a_file_that_another_writer_keeps_open_is_durable_once_closed(vault, tmp_path):
    keeper = await vault.open(b"/shared")
    await vault.overwrite(b"/shared", 0, b"closed")
    for _ in range(40):
        await vault.files.write(keeper, 6, b"!")
        await trio.sleep(0.05)
    await vault.commits.commit()
    async with driving(vault.crash_copy(tmp_path / "crashed")) as after:
        assert await after.read(b"/shared") == b"closed!"


@pytest.mark.parametrize("size", [10, 20 * MIB])
async def test_a_save_that_cannot_be_stored_shows_in_status_and_is_retried(
    vault, monkeypatch, size
):
    with monkeypatch.context() as patch:
        patch.setattr(PackWriter, "append", failing(errno.EIO))
        await vault.write(b"/file", noise(0, size))
        with pytest.raises(OSError):
            await vault.commits.sync()
        assert "Input/output error" in vault.vault.status()["last_error"]
        assert await vault.read(b"/file") == noise(0, size)
    while vault.vault.status()["last_error"]:
        await trio.sleep(0.05)
    assert await vault.versions(b"/file") == [noise(0, size)]


async def test_after_a_failed_sync_nothing_more_is_promised(tmp_path, monkeypatch):
    with pytest.raises(BvfsError, match="failed to sync"):
        async with driving(tmp_path / "vault") as vault:
            await vault.write(b"/kept", b"kept")
            await vault.commits.commit()
            handle = await vault.open(b"/file")
            await vault.files.write(handle, 0, b"data")
            with monkeypatch.context() as patch, pytest.raises(OSError):
                patch.setattr(os, "fdatasync", failing(errno.EIO))
                await vault.files.fsync(handle.node)
            for attempt in vault.files.fsync(handle.node), vault.files.write(handle, 0, b"x"):
                with pytest.raises(BvfsError, match="failed to sync"):
                    await attempt
            assert "failed to sync" in vault.vault.status()["last_error"]
    async with driving(tmp_path / "vault") as vault:
        assert await vault.read(b"/kept") == b"kept"
        assert await vault.check() == []


async def test_the_wal_stays_short_under_steady_changes(vault, monkeypatch):
    monkeypatch.setattr(commit_loop, "_WAL_BYTES", 200 * KIB)
    for number in range(100):
        await vault.write(b"/%d" % number, b"%d" % number)
        await vault.commits.commit()
        assert os.path.getsize(f"{vault.vault.folder.catalog}-wal") < 500 * KIB


@pytest.mark.parametrize("step", ["restart_wal", "sync"])
async def test_a_commit_that_fails_after_its_write_is_finished_by_the_next(
    vault, monkeypatch, step
):
    await vault.write(b"/file", b"data")
    await vault.parts.intake.retire(everything=True)
    monkeypatch.setattr(commit_loop, "_WAL_COMMITS", 1)
    done, syncs, sync = [], [], Catalog.sync
    vault.parts.ledger.after_commit.append(lambda: done.append(True))
    monkeypatch.setattr(Catalog, "sync", lambda catalog: syncs.append(sync(catalog)))
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(Catalog, step, failing(errno.EMFILE))
        await vault.commits.commit()
    syncs.clear()
    await vault.commits.commit()
    assert syncs and done
    await vault.commits.store_packs()
    assert os.listdir(vault.vault.folder.outbox) == []


async def test_a_vault_with_nothing_more_to_commit_gets_over_a_failed_commit(vault, monkeypatch):
    monkeypatch.setattr(commit_loop, "_WAL_COMMITS", 1)
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(Catalog, "restart_wal", failing(errno.EIO))
        await vault.commits.commit()
    with trio.fail_after(30):
        while vault.vault.status()["last_error"]:
            await trio.sleep(0.05)
    await vault.mkdir(b"/folder")


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOSPC])
async def test_the_past_stays_in_reach_while_a_save_cannot_be_stored(vault, monkeypatch, code):
    hindsight = vault.vault.history
    await vault.write(b"/kept", b"kept")
    await vault.settle()
    with monkeypatch.context() as patch:
        patch.setattr(PackWriter, "append", failing(code))
        await vault.write(b"/file", b"data")
        await vault.mkdir(b"/folder")
        await hindsight.catch_up()
        seen, before = vault.rows.head(), vault.node(b"/").links
        await vault.mkdir(b"/later")
        assert vault.node(b"/", seen).links == before
        assert await hindsight.read_long(lambda rows: paths.find(rows, b"/kept"))


async def test_a_vault_that_ends_on_an_error_leaves_no_file_open(tmp_path):
    with pytest.raises(ZeroDivisionError):
        async with driving(tmp_path / "vault") as vault:
            await vault.write(b"/file", b"data")
            handle = await vault.open(b"/spooled")
            await vault.files.write(handle, 0, noise(0, MIB))
            await vault.files.fsync(handle.node)
            await vault.vault.history.read_long(lambda rows: rows.head())
            raise ZeroDivisionError
    held = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
    assert [path for path in held if path.startswith(str(tmp_path))] == []
