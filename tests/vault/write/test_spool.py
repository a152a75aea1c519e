"""Bytes that wait in a spool are read back as they were written, or not at all."""

import os
import random

import pytest

from bvfs.catalog.tables import spools
from bvfs.folder import spool_format
from bvfs.model.errors import BvfsError
from tests.damage import HARMS
from tests.mounts import KIB, MIB, noise
from tests.vaults import driving


async def fsynced(vault, data):
    handle = await vault.open(b"/f")
    await vault.pour(handle, 0, data)
    await vault.files.fsync(handle.node)
    return handle


@pytest.mark.parametrize("harm", HARMS)
async def test_a_damaged_spool_fails_only_its_own_ranges(tmp_path, harm):
    async with driving(tmp_path / "v") as vault:
        await vault.write(b"/other", b"sound")
        await fsynced(vault, data := noise(1, 300 * KIB))
        crashed = vault.crash_copy(tmp_path / "crashed")
    [file] = (crashed / "spools").iterdir()
    HARMS[harm](file)
    async with driving(crashed) as vault:
        for _ in "before", "and after it is sealed":
            with pytest.raises(BvfsError, match=r"damaged|does not match"):
                await vault.read(b"/f")
            if harm == "flipped":
                handle = await vault.open(b"/f", os.O_RDONLY)
                assert await vault.files.read(handle, 64 * KIB, MIB) == data[64 * KIB :]
                await vault.files.release(handle)
            await vault.settle()
        assert "damaged" in vault.vault.status()["last_error"]
        assert {problem.path for problem in await vault.check()} == {None, b"/f"}
        assert await vault.read(b"/other") == b"sound"
        await vault.write(b"/f", data)
        assert await vault.read(b"/f") == data


async def test_overwrites_spare_what_was_fsynced_and_reuse_the_rest(tmp_path):
    dice, data = random.Random(1), bytearray(noise(1, MIB))
    async with driving(tmp_path / "v") as vault:
        handle = await fsynced(vault, bytes(data))
        spool = vault.parts.spools.by_node[handle.node]
        for step in range(130):
            if step % 10 == 0 and step <= 100:
                await vault.files.fsync(handle.node)
                durable = bytes(data)
            at = dice.randrange(700 * KIB)
            data[at : at + 300 * KIB] = new = dice.randbytes(300 * KIB)
            await vault.files.write(handle, at, new)
            await vault.parts.spools.spill(spool)
        assert spool.file.path.stat().st_size < 8 * MIB
        crashed = vault.crash_copy(tmp_path / "crashed")
        assert await vault.read(b"/f") == data
    async with driving(crashed) as vault:
        assert await vault.read(b"/f") == durable


async def test_a_row_has_a_checksum_of_its_own(vault):
    await fsynced(vault, b"fsynced bytes")
    [(_, row)] = spools.all_spools(vault.rows)
    assert spool_format.fields(row)
    with pytest.raises(ValueError, match="checksum"):
        spool_format.fields(row.replace(b"fsynced", b"fsyncee"))
