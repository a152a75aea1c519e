import os

import pytest
import trio

from tests.mounts import MIB, noise
from tests.vaults import driving

DATA = noise("ranges", 5 * MIB)


def content(vault, path):
    return vault.rows.content(vault.node(path))


async def test_a_whole_copy_keeps_its_digest_however_it_is_split(vault):
    await vault.write(b"/f", DATA)
    source, target = await vault.open(b"/f", os.O_RDONLY), await vault.open(b"/copy")
    for start, length in (MIB + 1, 1 << 40), (0, MIB + 1):
        await vault.vault.ranges.copy(source, start, target, start, length)
    await vault.files.release(target)
    await vault.settle()
    assert content(vault, b"/copy") == content(vault, b"/f")
    assert content(vault, b"/copy").digest
    await vault.copy(b"/f", b"/part", 0, len(DATA) - 1)
    await vault.settle()
    assert content(vault, b"/part").digest is None


@pytest.mark.parametrize("turns", [0, 3, 10, 30, 100])
async def test_gc_keeps_what_is_copied_from_an_erased_version(vault, tmp_path, turns):
    await vault.write(b"/f", DATA)
    await vault.settle()
    held = [vault.vault.reading.open(content(vault, b"/f"))]
    await vault.write(b"/f", b"later")
    await vault.prune(keep=1)
    await vault.commits.sync()
    target = await vault.open(b"/copy")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(vault.collect)
        for _ in range(turns):
            await trio.sleep(0.0002)
        assert await vault.vault.ranges.copy(held.pop(), 0, target, 0, 1 << 40) == len(DATA)
    await vault.collect()
    await vault.files.fsync(target.node)
    async with driving(vault.crash_copy(tmp_path / "crashed")) as crashed:
        assert await crashed.read(b"/copy") == DATA
        assert await crashed.check() == []
    await vault.files.release(target)


async def test_a_hole_in_a_stream_of_writes_is_not_taken_for_bytes(vault):
    handle = await vault.open(b"/f")
    await vault.pour(handle, 0, DATA)
    await vault.vault.ranges.punch(handle, MIB, MIB)
    await vault.pour(handle, len(DATA), DATA * 2)
    await vault.files.release(handle)
    assert await vault.versions(b"/f") == [DATA[:MIB] + bytes(MIB) + DATA[2 * MIB :] + DATA * 2]
    assert vault.vault.status()["last_error"] is None
