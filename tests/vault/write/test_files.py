import errno
import os
import random
from contextlib import closing

import pytest
import trio

from bvfs.content.coding import Coding
from bvfs.content.pack import PackWriter, pack_key
from bvfs.content.packs import Packs
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.limits import FILE_BYTES
from bvfs.stores.folder import FolderStore
from bvfs.vault.read import chunk_reader
from bvfs.vault.write import files, spool
from tests.catalogs import TESTER
from tests.mounts import GIB, KIB, MIB, SEED, noise
from tests.vaults import driving


@pytest.mark.parametrize("round", range(4))
async def test_random_writes_read_back_and_survive_a_crash_once_synced(
    vault, tmp_path, monkeypatch, round
):
    print("seed", SEED)
    dice = random.Random(f"{SEED} {round}")
    monkeypatch.setattr(files, "MEMORY_BYTES", dice.choice([100 * KIB, 12 * MIB]))
    model, end = bytearray(), 0
    handle = await vault.open(b"/file")
    for step in range(120):
        size = dice.choice([1, 100, 4 * KIB, 70 * KIB, 300 * KIB, 300 * KIB, 5 * MIB])
        offset = dice.choice([end, end, len(model), dice.randrange(len(model) + 200 * KIB)])
        match dice.choices("wtrfcsa", [12, 2, 4, 1, 2, 1, 1])[0]:
            case "w" if offset < 30 * MIB:
                data, end = dice.randbytes(size), offset + size
                await vault.pour(handle, offset, data)
                model[len(model) : offset] = bytes(max(offset - len(model), 0))
                model[offset:end] = data
            case "t":
                await vault.files.truncate(handle.node, offset, TESTER)
                model = model[:offset].ljust(offset, b"\0")
            case "r":
                read = await vault.files.read(handle, offset, size)
                assert bytes(read) == model[offset : offset + size]
            case "f":
                await vault.files.fsync(handle.node)
                async with driving(vault.crash_copy(tmp_path / str(step))) as after:
                    assert await after.read(b"/file") == model
                    assert (await after.versions(b"/file"))[-1] == model
            case "c":
                await vault.files.release(handle)
                handle = await vault.open(b"/file")
            case "s":
                await vault.settle(open_files=True)
            case "a":
                await trio.sleep(0.01)
        assert vault.files.current(vault.node(b"/file")).size == len(model)
    await vault.files.release(handle)
    await vault.settle()
    assert await vault.read(b"/file") == model
    space = vault.parts.ledger.space
    assert (space.in_memory, space.in_files) == (0, 0)
    assert os.listdir(vault.vault.folder.spools) == []


async def test_writers_stay_within_the_memory_budget(vault, monkeypatch):
    monkeypatch.setattr(files, "MEMORY_BYTES", MIB)

    async def scatter(name):
        handle = await vault.open(name)
        for index in range(40):
            await vault.files.write(handle, index * MIB, noise((name, index), 100 * KIB))
            assert vault.parts.ledger.space.in_memory <= MIB + 100 * KIB
        await vault.files.release(handle)

    async with trio.open_nursery() as nursery:
        for name in b"/a", b"/b", b"/c":
            nursery.start_soon(scatter, name)
    assert (await vault.read(b"/b"))[7 * MIB :][: 100 * KIB] == noise((b"/b", 7), 100 * KIB)


async def test_the_chunks_do_not_depend_on_how_a_file_was_written(vault):
    data = noise(0, 30 * MIB)
    await vault.write(b"/streamed", data)
    handle = await vault.open(b"/synced")
    for start in range(0, len(data), 3 * MIB):
        await vault.pour(handle, start, data[start : start + 3 * MIB])
        await vault.files.fsync(handle.node)
    await vault.files.release(handle)
    handle = await vault.open(b"/backwards")
    for start in reversed(range(0, len(data), MIB)):
        await vault.files.write(handle, start, data[start : start + MIB])
    await vault.files.release(handle)
    draft = vault.vault.draft()
    for start in range(0, len(data), 5 * MIB):
        await draft.write(start, data[start : start + 5 * MIB])
    contents = {await draft.finish(len(data))}
    await vault.settle()
    contents |= {
        vault.rows.content(vault.node(p)) for p in (b"/streamed", b"/synced", b"/backwards")
    }
    assert [content.digest for content in contents] == [vault.parts.packs.coding.digest(data)]
    assert await vault.stored_bytes() < len(data) + 10 * KIB


async def test_a_hole_costs_nothing_and_reads_as_zeros(vault):
    await vault.write(b"/sparse", b"end", offset=100 * GIB)
    assert await vault.stored_bytes() < KIB
    assert vault.node(b"/sparse").allocated == 3
    handle = await vault.open(b"/sparse", os.O_RDONLY)
    assert bytes(await vault.files.read(handle, 100 * GIB - 2, 10)) == b"\0\0end"


async def test_a_write_past_the_largest_size_is_refused(vault):
    with pytest.raises(BvfsError) as refused:
        await vault.write(b"/vast", b"xx", offset=FILE_BYTES - 1)
    assert refused.value.errno == errno.EFBIG


async def test_an_unlinked_file_works_until_it_is_forgotten_and_stores_nothing(vault):
    handle = await vault.open(b"/temporary")
    await vault.remove(b"/temporary")
    await vault.pour(handle, 0, data := noise(0, 20 * MIB))
    await vault.files.fsync(handle.node)
    assert await vault.stored_bytes() == 0
    assert bytes(await vault.files.read(handle, MIB, 10)) == data[MIB:][:10]
    await vault.files.release(handle)
    vault.files.forget(handle.node)
    assert vault.parts.ledger.space.in_memory == 0


@pytest.mark.parametrize("short_of_memory", [False, True])
async def test_writes_past_the_disks_own_size_limit_are_synced_and_hold_nobody_up(
    vault, tmp_path, monkeypatch, short_of_memory
):
    def write_all(fd, data, offset, write_all=spool.write_all):
        if offset > GIB:
            raise OSError(errno.EFBIG, "File too large")
        write_all(fd, data, offset)

    monkeypatch.setattr(spool, "write_all", write_all)
    data, handle = noise(0, MIB), await vault.open(b"/far")
    for offset in (0, 1 << 60):
        await vault.files.write(handle, offset, data)
    if short_of_memory:
        monkeypatch.setattr(files, "MEMORY_BYTES", MIB)
    await vault.write(b"/other", b"goes on")
    await vault.files.fsync(handle.node)
    async with driving(vault.crash_copy(tmp_path / "crashed")) as crashed:
        reader = await crashed.open(b"/far", os.O_RDONLY)
        for offset in (0, 1 << 60):
            assert bytes(await crashed.files.read(reader, offset, MIB)) == data
    await vault.files.release(handle)


@pytest.mark.parametrize("change", ["overwrite", "truncate"])
async def test_a_change_to_bytes_that_were_cut_ahead_is_kept(vault, change):
    model = bytearray(noise(1, 24 * MIB))
    handle = await vault.open(b"/file")
    spool = vault.parts.spools.by_node[handle.node]
    while not spool.cut_ahead:
        await vault.pour(handle, spool.size, bytes(model[spool.size :][: 17 * MIB]))
        await spool.idle()
        if spool.size == len(model):
            model += noise(spool.size, 24 * MIB)
    del model[spool.size :]
    inside = spool.stream_start + MIB
    if change == "truncate":
        await vault.files.truncate(handle.node, inside, TESTER)
        model[inside:] = noise(2, len(model) - inside)
        await vault.pour(handle, inside, bytes(model[inside:]))
    else:
        model[inside : inside + 3] = b"new"
        await vault.pour(handle, inside, b"new")
    await vault.files.release(handle)
    assert await vault.versions(b"/file") == [model]
    assert vault.rows.content(vault.node(b"/file")).digest == vault.parts.packs.coding.digest(model)


async def test_a_long_read_stops_at_a_damaged_chunk_and_leaves_the_cache_to_others(tmp_path):
    async with driving(tmp_path / "vault") as vault:
        await vault.write(b"/file", data := noise(3, 40 * MIB))
        await vault.commits.sync()
        assert await vault.read(b"/file") == data
        reader = vault.parts.reader
        assert reader.cache.currsize < 12 * MIB
        (run,) = reader.runs(vault.rows.content(vault.node(b"/file")), 30 * MIB, 30 * MIB + 1)
        (copy,) = reader.locate(run.chunk)
        with vault.parts.packs.store.path(pack_key(copy.pack)).open("r+b") as pack:
            pack.seek(copy.offset)
            pack.write(b"damage")
        handle, offset = await vault.open(b"/file", os.O_RDONLY), 0
        with pytest.raises(Damaged):
            while part := await vault.files.read(handle, offset, MIB):
                assert part == data[offset : offset + MIB]
                offset += MIB
        assert offset == (30 * MIB - run.offset) // MIB * MIB


@pytest.mark.parametrize("change", ["overwrite", "truncate"])
async def test_bytes_that_were_cut_ahead_leave_memory_with_those_that_they_copy(vault, change):
    handle = await vault.open(b"/file")
    spool = vault.parts.spools.by_node[handle.node]
    while not spool.cut_ahead:
        await vault.pour(handle, spool.size, noise(spool.size, 17 * MIB))
        await spool.idle()
    if change == "truncate":
        await vault.files.truncate(handle.node, 0, TESTER)
    else:
        await vault.files.write(handle, spool.stream_start, b"new")
    assert spool.cut_ahead is None
    await vault.files.release(handle)


async def test_reading_ahead_over_slivers_of_many_chunks_holds_few_of_them(vault, monkeypatch):
    handle, sliver, model = await vault.open(b"/file"), 32 * KIB, bytearray()
    for index in range(60):
        model[index * sliver :] = data = noise(index, 256 * KIB)
        await vault.files.write(handle, index * sliver, data)
        await vault.settle(open_files=True)
    await vault.files.release(handle)
    held, fetch_together = [], chunk_reader.Reading._fetch_together

    async def counting(self, wanted, *rest):
        held.append(sum(copies[0].size for copies in wanted.values()))
        await fetch_together(self, wanted, *rest)

    monkeypatch.setattr(chunk_reader.Reading, "_fetch_together", counting)
    monkeypatch.setattr(chunk_reader, "_AHEAD_BYTES", MIB)
    vault.vault.drop_caches()
    handle = await vault.open(b"/file", os.O_RDONLY)
    for offset in range(0, len(model), sliver):
        assert await vault.files.read(handle, offset, sliver) == model[offset : offset + sliver]
    assert 0 < max(held) <= MIB + 256 * KIB


@pytest.mark.parametrize("kind", ["plain", "compressed", "encrypted", "sha256"])
def test_every_kind_of_chunk_is_read_past_the_page_cache(tmp_path, monkeypatch, kind):
    key = bytes(32) if kind == "encrypted" else None
    coding = Coding("sha256" if kind == "sha256" else "blake3", key)
    (tmp_path / "store").mkdir()
    packs = Packs(tmp_path, FolderStore(tmp_path / "store"), coding)
    data = noise(0, 2 * MIB) + bytes(MIB if kind == "compressed" else 0)
    with closing(PackWriter(tmp_path, coding)) as writer:
        copies = writer.append({coding.digest(data): data}, uncached=True)
    packs.ship(writer.id, copies)
    monkeypatch.setattr(packs, "fetch", None)  # Falling back on it would hide a fault.
    assert packs.fetch_once(copies[0].chunk, copies) == data
