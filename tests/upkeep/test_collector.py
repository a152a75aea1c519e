import errno
import os
import shutil
import stat
import threading
import time

import pytest
import trio
import trio.testing

from bvfs.catalog import scans
from bvfs.catalog.tables import chunks
from bvfs.content.pack import PackWriter, pack_key
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, new_id
from bvfs.model.operations import Make
from bvfs.model.units import DAY, HOUR
from bvfs.stores.protocol import StoreRefused
from bvfs.upkeep import collector
from bvfs.upkeep.backup.writing import back_up, capture
from bvfs.upkeep.check import check
from bvfs.vault.maintenance import upkeep_runner
from bvfs.vault.write import intake
from tests.clocks import later
from tests.mounts import KIB, MIB, noise
from tests.vaults import driving

DATA = noise(1, 3 * MIB)


def make(name, content):
    return Make(time.time_ns(), new_id(), ROOT, name, stat.S_IFREG | 0o644, 0, 0, content=content)


async def make_garbage(vault, data=DATA):
    """Returns the content that nothing needs any more."""
    await vault.write(b"/old", data)
    await vault.commits.sync()
    content = vault.rows.content(vault.node(b"/old"))
    await vault.remove(b"/old")
    await vault.prune()
    return content


async def collect_at(vault, passed, grace=DAY):
    with later(passed):
        return await vault.remote.upkeep.run(lambda keeper: collector.collect(keeper, grace))


async def tend_at(vault, passed):
    with later(passed):
        await upkeep_runner.tend_if_due(vault.parts, vault.remote.upkeep)


def stored_packs(vault):
    return list(vault.parts.packs.store.list("packs/"))


async def read_cold(vault, path):
    vault.parts.reader.cache.clear()
    return await vault.read(path)


async def test_kept_nothing_is_deleted_before_the_grace_period_ends(vault):
    await make_garbage(vault)
    for passed in 0, 23 * HOUR:
        tally = await collect_at(vault, passed)
        assert (tally.freed_bytes, tally.waiting_bytes) == (0, len(DATA))
        assert await vault.stored_bytes() > len(DATA)
    tally = await collect_at(vault, 25 * HOUR)
    assert tally.freed_bytes > len(DATA) and not tally.waiting_bytes
    assert await vault.stored_bytes() == 0


@pytest.mark.parametrize("way", ["dedup", "plan"])
@pytest.mark.parametrize("seen", [True, False], ids=["a run sees it", "between two runs"])
async def test_kept_a_chunk_that_was_needed_again_waits_anew(vault, way, seen):
    content = await make_garbage(vault)
    await collect_at(vault, 0)
    await (vault.write(b"/again", DATA) if way == "dedup" else vault.apply(make(b"again", content)))
    await vault.settle()
    if seen:
        await collect_at(vault, 12 * HOUR)
    await vault.remove(b"/again")
    await vault.prune()
    assert (await collect_at(vault, 25 * HOUR)).waiting_bytes == len(DATA)


async def test_kept_a_deleted_file_stays_readable_and_writable_while_it_is_open(vault):
    await vault.write(b"/old", DATA)
    handle = await vault.open(b"/old")
    await vault.remove(b"/old")
    await vault.prune()
    await vault.collect()
    await vault.files.write(handle, 0, b"new")
    assert bytes(await vault.files.read(handle, 0, len(DATA))) == b"new" + DATA[3:]
    await vault.files.release(handle)
    await vault.collect()
    assert await vault.stored_bytes() == 0


async def test_kept_an_open_past_version_stays_readable(vault):
    await vault.write(b"/f", DATA)
    await vault.settle()
    cursor = vault.vault.reading.open(vault.rows.content(vault.node(b"/f")))
    await vault.write(b"/f", b"short")
    await vault.prune()
    await vault.collect()
    assert bytes(await vault.vault.reading.read(cursor, 0, len(DATA))) == DATA


async def test_kept_a_spool_and_its_older_row_keep_the_chunks_that_they_stream(vault, tmp_path):
    data = noise(2, 20 * MIB)
    await make_garbage(vault, data)
    handle = await vault.open(b"/new")
    await vault.pour(handle, 0, data)
    await vault.files.fsync(handle.node)
    await vault.pour(handle, 0, bytes(10 * MIB))
    await vault.collect()
    async with driving(vault.crash_copy(tmp_path / "crashed")) as crashed:
        assert await crashed.read(b"/new") in (data, bytes(10 * MIB) + data[10 * MIB :])
    await vault.files.release(handle)
    assert await read_cold(vault, b"/new") == bytes(10 * MIB) + data[10 * MIB :]


async def test_kept_what_a_command_has_stored_waits_for_its_operation(vault):
    await make_garbage(vault)
    with vault.parts.roots.claim() as claim:
        claim.draft = vault.vault.draft()
        await claim.draft.write(0, DATA)
        await claim.draft.write(len(DATA) + 1, b"")
        await vault.collect()
        content, claim.draft = await claim.draft.finish(len(DATA) + 1), None
        claim.contents[content] += 1
        await vault.collect()
        await vault.apply(make(b"put", content))
    assert await read_cold(vault, b"/put") == DATA + b"\0"


@pytest.mark.parametrize("size", [100, 3 * MIB, 40 * MIB])
@pytest.mark.parametrize("way", ["dedup", "plan"])
async def test_kept_what_comes_into_use_between_marking_and_sweeping(vault, monkeypatch, way, size):
    data = noise(3, size)
    content = await make_garbage(vault, data)
    sweep_batch, used = collector._sweep_batch, []

    async def use():
        await (vault.write(b"/new", data) if way == "dedup" else vault.apply(make(b"new", content)))
        await vault.settle()

    def use_first(*arguments):
        if not used:
            used.append(trio.from_thread.run(use))
        sweep_batch(*arguments)

    monkeypatch.setattr(collector, "_sweep_batch", use_first)
    await vault.collect()
    assert used and await read_cold(vault, b"/new") == data


@pytest.mark.parametrize("writer", ["file", "command"])
async def test_kept_a_dedup_hit_from_before_the_marking_whose_file_is_still_being_hashed(
    vault, monkeypatch, writer
):
    await make_garbage(vault)
    hashing, go, feed = threading.Event(), threading.Event(), intake._feed

    def slowly(*arguments):
        hashing.set()
        go.wait(20)
        feed(*arguments)

    async def write():
        if writer == "file":
            handle = await vault.open(b"/new")
            await vault.pour(handle, 0, DATA)
            await vault.vault._sealing.chunk_all(vault.parts.spools.by_node[handle.node])
            return await vault.files.release(handle)
        with vault.parts.roots.claim() as claim:
            claim.draft = vault.vault.draft()
            await claim.draft.write(0, DATA)
            await vault.apply(make(b"new", await claim.draft.finish(len(DATA))))

    async def collect():
        await collect_at(vault, 0, grace=0)
        go.set()

    monkeypatch.setattr(intake, "_feed", slowly)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(write)
        await trio.to_thread.run_sync(hashing.wait)
        await trio.testing.wait_all_tasks_blocked()
        nursery.start_soon(collect)
        await trio.to_thread.run_sync(go.wait, 1)
        go.set()
    await vault.settle()
    assert await read_cold(vault, b"/new") == DATA


@pytest.mark.parametrize("size", [100, 40 * MIB])
async def test_a_plan_that_names_freed_content_is_refused(vault, size):
    content = await make_garbage(vault, noise(3, size))
    await vault.collect()
    assert vault.rows.query("SELECT count(*) FROM page") == [(0,)]
    with pytest.raises(BvfsError, match="pruned meanwhile"):
        await vault.apply(make(b"late", content))
    assert vault.node(b"/late") is None


async def test_once_racing_copies_go_at_the_next_repack(vault):
    await vault.write(b"/f", data := noise(4, 100 * KIB))
    await vault.commits.sync()
    packs = vault.parts.packs
    writer = PackWriter(packs.outbox, packs.coding)
    copies = writer.append({packs.coding.digest(data): data})
    writer.close()
    vault.parts.ledger.run(chunks.add_chunks, copies)
    vault.parts.ledger.run(chunks.mark_stored, writer.id, packs.ship(writer.id, copies))
    assert await vault.stored_bytes() > 2 * len(data)
    assert check(vault.rows, vault.parts.reader, packs, data=True) == []
    await vault.collect()
    assert await vault.stored_bytes() < len(data) + KIB
    assert await read_cold(vault, b"/f") == data


async def test_small_packs_merge_in_order_and_the_old_ones_wait(vault):
    for number in range(10):
        await vault.write(b"/%d" % number, noise(number, KIB))
        await vault.commits.sync()
    assert (await collect_at(vault, 0)).written_packs == 1
    assert len(stored_packs(vault)) == 11
    assert (await collect_at(vault, 25 * HOUR)).deleted_packs == 10
    [pack] = scans.packs(vault.rows)
    digests = [vault.parts.packs.coding.digest(noise(number, KIB)) for number in range(10)]
    assert [copy.chunk for copy in chunks.in_pack(vault.rows, pack.id)] == digests


async def test_a_reader_that_misses_a_replaced_pack_resolves_the_chunk_again(vault):
    await vault.write(b"/f", DATA)
    await make_garbage(vault, noise(5, MIB))
    packs, fetch, loop = vault.parts.packs, vault.parts.packs.fetch, []

    def collect_first(chunk, copies):
        if not loop:
            loop.append(None)
            assert trio.from_thread.run(vault.collect).deleted_packs
        return fetch(chunk, copies)

    packs.fetch = collect_first
    assert await read_cold(vault, b"/f") == DATA


async def test_orphans_and_unfinished_uploads_go_and_strangers_stay(tmp_path):
    async with driving(tmp_path / "vault") as vault:
        store = vault.parts.packs.store
        store.put(pack_key(new_id()), b"orphan")
        store.put("packs/notes.txt", b"not ours")
        (store.root / ".uploads" / "cut-short").write_bytes(b"half")
        await trio.sleep(0.02)
        tally = await vault.collect(DAY)
        assert (tally.deleted_packs, tally.aborted_uploads, tally.waiting_bytes) == (0, 0, 6)
        tally = await vault.collect()
        assert (tally.deleted_packs, tally.aborted_uploads) == (1, 1)
        assert [found.key for found in stored_packs(vault)] == ["packs/notes.txt"]


async def test_a_key_that_may_not_list_uploads_can_still_collect(vault, monkeypatch):
    def refuse(_older_than):
        raise StoreRefused("s3://bucket", "access is denied", "Check the credentials")

    await make_garbage(vault)
    monkeypatch.setattr(vault.parts.packs.store, "abort_uploads", refuse)
    assert (await vault.collect()).deleted_packs == 1


async def test_a_dry_run_changes_nothing(vault):
    await make_garbage(vault)
    before = stored_packs(vault), vault.rows.query("SELECT * FROM chunk")
    assert (await vault.remote.upkeep.collect(0, dry_run=True)).freed_bytes == len(DATA)
    assert (stored_packs(vault), vault.rows.query("SELECT * FROM chunk")) == before


async def test_nothing_is_freed_while_a_manifest_cannot_be_read(tmp_path):
    async with driving(tmp_path / "vault") as vault:
        await vault.write(b"/f", noise(3, 40 * MIB))
        stored = await vault.stored_bytes()
        vault.parts.ledger.run(lambda tx: tx.write("DELETE FROM page"))
        with pytest.raises(BvfsError, match="page"):
            await vault.collect()
        assert await vault.stored_bytes() == stored


async def test_a_vault_whose_store_was_taken_deletes_nothing(tmp_path):
    store = (tmp_path / "store").as_uri()
    async with driving(tmp_path / "vault", store=store) as vault:
        await make_garbage(vault)
    shutil.copytree(tmp_path / "vault", tmp_path / "clone")
    async with driving(tmp_path / "vault") as vault:
        await vault.write(b"/new", DATA)
    with pytest.raises(BvfsError) as refused:
        async with driving(tmp_path / "clone") as clone:
            await clone.collect()
    assert refused.value.errno in (errno.EROFS, errno.ESTALE)
    shutil.rmtree(tmp_path / "vault" / "cache")
    async with driving(tmp_path / "vault") as vault:
        assert await vault.read(b"/new") == DATA


async def test_the_catalog_shrinks(vault):
    def size():
        return sum(path.stat().st_size for path in vault.vault.folder.path.glob("catalog.db*"))

    for number in range(3000):
        await vault.write(b"/f", b"%d" % number)
    await vault.collect()
    before = size()
    await vault.prune(keep=1)
    await vault.collect()
    assert size() < before * 0.5
    assert os.path.getsize(f"{vault.vault.folder.catalog}-wal") == 0


async def test_retention_prunes_and_collects_once_a_day(tmp_path):
    async with driving(tmp_path / "vault", retention="2d") as vault:
        await vault.write(b"/f", DATA)
        await vault.write(b"/f", b"new")
        await vault.commits.sync()
        first = (vault.node(b"/f").id, 1)
        await tend_at(vault, 47 * HOUR)
        await tend_at(vault, 49 * HOUR)
        assert vault.rows.version(*first).content
        await tend_at(vault, 3 * DAY)
        assert vault.rows.version(*first).content is None
        await tend_at(vault, 3 * DAY + 25 * HOUR)
        assert (await collect_at(vault, 3 * DAY + 50 * HOUR)).freed_bytes > len(DATA)
        assert await vault.check() == []


async def test_backups_that_erasures_keep_spoiling_leave_the_vault_its_store(vault):
    await make_garbage(vault)
    ownership, spoilt = vault.remote.backup.ownership, capture(vault.rows)._replace(erasures=0)
    for _ in range(70):
        assert not await vault.remote.upkeep.run(lambda k: back_up(ownership, k.rows, spoilt))
    assert (await vault.collect()).deleted_packs == 1
