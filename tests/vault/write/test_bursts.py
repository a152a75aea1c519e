"""In a burst of small files, chunks wait in memory while another core compresses them."""

import errno
import os
import random
import time

import pytest

from bvfs.content import chunk_batches, pack
from bvfs.content.coding import Coding
from tests.vaults import driving


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    monkeypatch.setattr("bvfs.vault.write.intake._ROOM_FOR_BATCHES", 0)


def refuse(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


async def burst(vault):
    """Some of its files are equal, and some cannot be compressed."""
    noise = random.Random(1).randbytes
    files = {b"/%d" % n: b"%d " % (n % 190) * 900 if n % 5 else noise(30_000) for n in range(200)}
    for path, data in files.items():
        await vault.write(path, data)
    return files


async def assert_kept(vault, files):
    assert {path: await vault.read(path) for path in files} == files
    assert await vault.check() == []


async def test_a_chunk_that_waits_can_be_read(vault):
    files = await burst(vault)
    assert vault.parts.intake._batches.waiting
    await assert_kept(vault, files)


async def test_a_commit_holds_the_chunks_that_waited(vault, tmp_path):
    files = await burst(vault)
    await vault.settle()
    vault.crash_copy(tmp_path / "crashed")
    async with driving(tmp_path / "crashed") as crashed:
        await assert_kept(crashed, files)


async def test_no_commit_passes_a_batch_that_cannot_be_written(vault, monkeypatch):
    files = await burst(vault)
    with monkeypatch.context() as failing:
        failing.setattr(pack, "write_all", refuse)
        with pytest.raises(OSError):
            await vault.settle()
    await vault.settle()
    await assert_kept(vault, files)


@pytest.mark.parametrize("longest", [2 << 20, 32 << 20])
def test_behind_a_slow_core_few_chunks_wait_and_all_have_room(tmp_path, monkeypatch, longest):
    coding, written, noise = Coding(), [], random.Random(1).randbytes
    compress = coding.compress_many
    monkeypatch.setattr(coding, "compress_many", lambda some: time.sleep(0.02) or compress(some))
    writer = pack.PackWriter(tmp_path, coding)
    batches, chunks = chunk_batches.ChunkBatches(coding, written.extend), {}
    while len(chunks) < 1500 and (batches.has_room or batches.begin(writer, longest)):
        data = chunks[coding.digest(data)] = noise(4000)
        batches.add(coding.digest(data), data)
        assert len(batches.waiting) <= chunk_batches.MOST_CHUNKS
        assert writer.length + 4000 * len(batches.waiting) <= writer.path.stat().st_size <= longest
    batches.finish()
    batches.close()
    writer.close()
    stored = writer.path.read_bytes()
    assert len(stored) == writer.length > 1 << 20
    assert {at.chunk: stored[at.offset : at.offset + at.length] for at in written} == chunks


async def test_no_chunk_waits_without_its_room(vault, monkeypatch):
    monkeypatch.setattr(os, "posix_fallocate", refuse)
    files = await burst(vault)
    assert not vault.parts.intake._batches.waiting
    await assert_kept(vault, files)
