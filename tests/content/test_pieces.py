import os
import random

import pytest

from bvfs.content.pack import pack_key
from bvfs.content.pieces import PIECE_BYTES
from bvfs.model.errors import Damaged
from tests.mounts import KIB, MIB, SEED, noise
from tests.vaults import driving


async def cold_read(vault, handle, offset, length=4 * KIB):
    vault.parts.reader.cache.clear()
    return bytes(await vault.files.read(handle, offset, length))


async def stored(vault, data):
    await vault.write(b"/file", data)
    await vault.commits.sync()
    return await vault.open(b"/file", os.O_RDONLY)


async def test_scattered_reads_are_right_and_seldom_read_a_whole_chunk(vault, monkeypatch):
    data = noise(0, 4 * MIB + 77)
    handle, packs, lengths = await stored(vault, data), vault.parts.packs, []
    read, rng = packs.read, random.Random(SEED)
    monkeypatch.setattr(packs, "read", lambda *asked: lengths.append(asked[2]) or read(*asked))
    start = 0
    for run in list(vault.parts.reader.runs(vault.rows.content(vault.node(b"/file")))):
        offsets = [0, run.length - 1, PIECE_BYTES - 1, PIECE_BYTES]
        for offset in [1, 0, *offsets, *rng.sample(range(run.length), min(run.length, 50))]:
            length = min(rng.choice([2, 4 * KIB, PIECE_BYTES]), run.length - offset)
            if length > 0:
                at = start + offset
                assert await cold_read(vault, handle, at, length) == data[at : at + length]
        start += run.length
    assert sum(length for length in lengths if length > 256 * KIB) <= 3 * len(data)


@pytest.mark.parametrize("harm", ["altered", "cut", "gone"])
async def test_honest_a_piece_that_is_harmed_later_is_an_error(tmp_path, harm):
    async with driving(tmp_path / "vault") as vault:
        handle, reader = await stored(vault, data := noise(1, 3 * MIB)), vault.parts.reader
        for _ in range(3):
            assert await cold_read(vault, handle, 100 * KIB) == data[100 * KIB : 104 * KIB]
        run = next(reader.runs(vault.rows.content(vault.node(b"/file"))))
        (copy,) = reader.locate(run.chunk)
        path = vault.parts.packs.store.path(pack_key(copy.pack))
        with path.open("r+b") as pack:
            pack.seek(copy.offset + 101 * KIB)
            pack.write(b"damage") if harm == "altered" else pack.truncate()
        if harm == "gone":
            path.unlink()
        with pytest.raises(Damaged):
            await cold_read(vault, handle, 100 * KIB)


async def test_compressed_chunks_are_read_whole(vault):
    handle = await stored(vault, data := noise(2, MIB).hex().encode())
    for _ in range(4):
        assert await cold_read(vault, handle, 100 * KIB) == data[100 * KIB : 104 * KIB]
