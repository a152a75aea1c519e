import errno
import time

import pytest

from bvfs.catalog.tables import chunks, quarantine
from bvfs.content.pack import pack_key
from bvfs.model.errors import BvfsError
from bvfs.model.units import DAY
from bvfs.upkeep import scrubber
from bvfs.vault.maintenance import upkeep_runner
from tests import clocks
from tests.mounts import KIB, MIB, noise
from tests.vaults import driving

FILES = {b"/small": noise(1, KIB), b"/near": noise(2, KIB), b"/large": noise(3, 3 * MIB)}


async def fill(vault):
    for path, data in FILES.items():
        await vault.write(path, data)
    await vault.commits.sync()


def damage(vault, path, how, store=None):
    """Harm the pack of a file's first chunk."""
    run = next(vault.parts.reader.runs(vault.rows.content(vault.node(path))))
    [copy] = chunks.locate(vault.rows, run.chunk)
    file = (store or vault.vault.folder.store) / pack_key(copy.pack)
    data = bytearray(file.read_bytes())
    if how == "missing":
        return file.unlink()
    if how == "cut":
        del data[copy.offset + 1 :]
    else:
        data[-20 if how == "index" else copy.offset + 5] ^= 1
    file.write_bytes(data)


async def unreadable(vault):
    vault.parts.reader.cache.clear()
    failed = set()
    for path, data in FILES.items():
        try:
            assert await vault.read(path) == data
        except BvfsError as error:
            assert error.errno == errno.EIO
            failed.add(path)
    return failed


async def scrub_all(vault, days=31):
    with clocks.later(days * DAY):
        await upkeep_runner.tend_if_due(vault.parts, vault.remote.upkeep)


@pytest.mark.parametrize("found_by", [unreadable, scrub_all])
@pytest.mark.parametrize(
    ("path", "how", "lost"),
    [
        (b"/small", "flip", {b"/small"}),
        (b"/large", "flip", {b"/large"}),
        (b"/near", "cut", {b"/near"}),
        (b"/small", "missing", {b"/small", b"/near"}),
    ],
)
async def test_honest_damage_is_an_error_until_the_same_bytes_are_written(
    vault, found_by, path, how, lost
):
    await fill(vault)
    damage(vault, path, how)
    await found_by(vault)
    assert quarantine.count(vault.rows) == len(lost)
    for each in lost:
        await vault.write(b"/elsewhere", FILES[each])
    await vault.collect()
    assert await unreadable(vault) == set()
    assert quarantine.count(vault.rows) == 0


async def test_honest_a_repack_leaves_damage_where_it_is_and_spreads_none(tmp_path):
    async with driving(tmp_path / "vault") as vault:
        await fill(vault)
        damage(vault, b"/small", "flip")
        assert (await vault.collect()).damaged_chunks == 1
        assert await unreadable(vault) == {b"/small"}
        assert {problem.path for problem in await vault.check()} - {None} == {b"/small"}


@pytest.mark.parametrize("how", ["flip", "cut", "missing"])
async def test_honest_damage_is_repaired_from_the_disk_cache(tmp_path, how):
    async with driving(tmp_path / "vault", store=(tmp_path / "store").as_uri()) as vault:
        await fill(vault)
        damage(vault, b"/large", how, tmp_path / "store")
        assert await vault.check() != []
        await scrub_all(vault)
        assert await vault.check() == []


async def test_a_damaged_index_is_written_again(vault):
    await fill(vault)
    damage(vault, b"/small", "index")
    await scrub_all(vault)
    assert await vault.check() == []


async def test_a_pack_that_is_put_back_leaves_quarantine(vault):
    await fill(vault)
    packs = vault.vault.folder.store / "packs"
    packs.rename(aside := packs.with_name("aside"))
    await scrub_all(vault)
    assert await unreadable(vault) == set(FILES)
    aside.rename(packs)
    assert await unreadable(vault) == set()
    assert (await vault.collect()).damaged_chunks == 0


async def test_the_scrubber_resumes_with_the_packs_that_it_has_not_read(vault):
    await fill(vault)
    later = time.time_ns() + scrubber.PERIOD
    assert scrubber.due(vault.rows, later - DAY) == []
    first, second = scrubber.due(vault.rows, later)
    await vault.remote.upkeep.run(lambda keeper: scrubber.scrub(keeper, first, later))
    assert scrubber.due(vault.rows, later) == [second]
