import os
import random
from pathlib import Path

import pytest
import trio

from bvfs.content import copies
from bvfs.content.cipher import new_wrapped_key
from bvfs.content.pack import pack_key
from bvfs.content.pieces import PIECE_BYTES
from bvfs.model.errors import Damaged
from bvfs.vault.read import stray_reads
from tests.mounts import KIB, MIB, SEED, noise
from tests.vaults import driving


@pytest.fixture(autouse=True)
def _any_disk_is_roomy(monkeypatch):
    monkeypatch.setattr(stray_reads, "_FREE_BYTES", 0)


async def cold_read(vault, handle, offset, length=4 * KIB):
    vault.parts.reader.cache.clear()
    data = bytes(await vault.files.read(handle, offset, length))
    while vault.vault.reading._strays._waiting:
        await trio.sleep(0.001)
    return data


def copies_files(vault):
    nameless = f"{vault.parts.packs.outbox}/#"
    return [fd for fd in Path("/proc/self/fd").iterdir() if str(fd.resolve()).startswith(nameless)]


async def stored(vault, data):
    await vault.write(b"/file", data)
    await vault.commits.sync()
    return await vault.open(b"/file", os.O_RDONLY)


@pytest.mark.parametrize("is_text", [False, True])
@pytest.mark.parametrize("kind", ["plain", "encrypted", "cached"])
async def test_scattered_reads_are_right_and_seldom_read_a_whole_chunk(
    tmp_path, monkeypatch, kind, is_text
):
    monkeypatch.setenv("BVFS_PASSPHRASE", "secret")
    chosen = {"store": (tmp_path / "store").as_uri()} if kind == "cached" else {}
    if kind == "encrypted":
        chosen["key"] = new_wrapped_key("secret")
    data = noise(0, 2 * MIB + 77).hex().encode() if is_text else noise(0, 4 * MIB + 77)
    async with driving(tmp_path / "vault", **chosen) as vault:
        await read_scattered(vault, data, monkeypatch)


async def read_scattered(vault, data, monkeypatch):
    handle, coding, lengths = await stored(vault, data), vault.parts.packs.coding, []
    decode, rng = coding.decode, random.Random(SEED)
    monkeypatch.setattr(coding, "decode", lambda *of: lengths.append(of[1].size) or decode(*of))
    start = 0
    for run in list(vault.parts.reader.runs(vault.rows.content(vault.node(b"/file")))):
        offsets = [0, run.length - 1, PIECE_BYTES - 1, PIECE_BYTES]
        for offset in [1, 0, *offsets, *rng.sample(range(run.length), min(run.length, 50))]:
            length = min(rng.choice([2, 4 * KIB, PIECE_BYTES]), run.length - offset)
            if length > 0:
                at = start + offset
                assert await cold_read(vault, handle, at, length) == data[at : at + length]
        start += run.length
    assert 0 < sum(length for length in lengths if length > 256 * KIB) <= 3 * len(data)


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


async def test_a_piece_is_read_from_the_pack_that_holds_it_as_it_is(vault):
    handle = await stored(vault, noise(2, 2 * MIB))
    for _ in range(3):
        await cold_read(vault, handle, 100 * KIB)
    assert not copies_files(vault)


@pytest.mark.parametrize("harm", ["altered", "cut", "replaced", "no room"])
async def test_a_copy_that_is_harmed_or_given_up_is_only_a_miss(vault, monkeypatch, harm):
    monkeypatch.setattr(stray_reads, "_LOOK_SECONDS", 0.01)
    monkeypatch.setattr(stray_reads, "_UNUSED_LOOKS", 10_000)
    monkeypatch.setattr(copies, "_FILE_BYTES", 5 * MIB)
    handle = await stored(vault, data := noise(3, 6 * MIB).hex().encode())
    for _ in range(2):
        await cold_read(vault, handle, 100 * KIB)
    (path,) = copies_files(vault)
    assert path.stat().st_size > 100 * KIB and data[:32] not in path.read_bytes()
    if harm == "replaced":
        for offset in 2 * [*range(len(data) - MIB, 4 * MIB, -MIB // 4)]:
            assert await cold_read(vault, handle, offset) == data[offset : offset + 4 * KIB]
        assert path.stat().st_size <= 5 * MIB
    elif harm == "no room":
        monkeypatch.setattr(stray_reads, "_FREE_BYTES", 1 << 62)
        with trio.fail_after(10):
            while copies_files(vault):
                await trio.sleep(0.01)
    else:
        with path.open("r+b") as file:
            file.seek(101 * KIB)
            file.write(b"damage") if harm == "altered" else file.truncate()
    for _ in range(3):
        assert await cold_read(vault, handle, 100 * KIB) == data[100 * KIB : 104 * KIB]
    assert bool(copies_files(vault)) == (harm != "no room")
