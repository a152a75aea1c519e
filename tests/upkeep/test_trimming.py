"""Bytes that were overwritten or cut off leave the store, and no version notices."""

import errno
import random
import shutil
import time
from contextlib import closing
from unittest.mock import Mock

import pytest
import trio

from bvfs.catalog.tables import chunks
from bvfs.content import cipher, remnants
from bvfs.content.coding import Coding
from bvfs.content.manifest import Run
from bvfs.content.pack import PackWriter, pack_key
from bvfs.content.reader import part_of
from bvfs.content.remote_packs import RemotePacks
from bvfs.folder import keys
from bvfs.folder.layout import VaultFolder
from bvfs.folder.recover import rebuild, recover
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.operations import TakeSnapshot
from bvfs.model.units import DAY, HOUR
from bvfs.upkeep import arranging, packer
from bvfs.vault.maintenance.upkeep_runner import VaultKeeper
from tests.mounts import KIB, MIB, SEED, noise
from tests.upkeep.test_collector import collect_at, make
from tests.vaults import driving

SECRET = b"SECRET-TOKEN-12345"
BEFORE = noise(1, 50_000) + SECRET + noise(2, 50_000)
AFTER = BEFORE.replace(SECRET, bytes(len(SECRET)))
PAGE = 4 * KIB


def holders(folder):
    return [path for path in folder.rglob("*") if path.is_file() and SECRET in path.read_bytes()]


async def overwrite_secret(vault):
    """Returns the content that had it."""
    await vault.write(b"/db", BEFORE)
    await vault.commits.sync()
    content = vault.rows.content(vault.node(b"/db"))
    await vault.overwrite(b"/db", 50_000, bytes(len(SECRET)))
    await vault.settle()
    return content


async def erase_secret(vault):
    content = await overwrite_secret(vault)
    await vault.prune(keep=1)
    await vault.collect()
    return content


async def read_cold(vault, path):
    vault.vault.reading.drop_caches()
    return await vault.read(path)


@pytest.fixture(params=["embedded", "elsewhere"])
async def each(request, tmp_path):
    (tmp_path / "store").mkdir()
    store = (tmp_path / "store").as_uri() if request.param == "elsewhere" else None
    async with driving(tmp_path / "vault", store=store) as vault:
        yield vault


async def test_bounded_erased_ranges_leave_and_the_version_stays_the_same(each, tmp_path):
    await overwrite_secret(each)
    await each.write(b"/cut", noise(3, 2 * MIB))
    await each.settle()
    await each.files.truncate(each.node(b"/cut").id, 100, each.by)
    if isinstance(each.parts.packs, RemotePacks):
        await each.vault.pin(b"/")
    await each.prune(keep=1)
    versions, head = each.rows.versions(each.node(b"/db").id), each.rows.head()
    await each.collect()
    assert holders(tmp_path) == [] and await each.stored_bytes() < len(AFTER) + 2 * KIB
    assert (each.rows.versions(each.node(b"/db").id), each.rows.head()) == (versions, head)
    assert await read_cold(each, b"/db") == AFTER
    assert await each.read(b"/cut") == noise(3, 2 * MIB)[:100]
    assert await each.check() == [] and (await each.collect()).written_packs == 0


async def test_rebuildable_a_recovered_vault_reads_remnants(each, tmp_path):
    await erase_secret(each)
    await each.commits.sync()
    store = each.vault.folder.settings().store or (tmp_path / "vault/store").as_uri()
    assert not recover(VaultFolder(tmp_path / "copy"), store, take_over=True).damage
    async with driving(tmp_path / "copy") as copy:
        assert await copy.read(b"/db") == AFTER and await copy.check() == []


async def test_verified_bytes_that_are_written_again_make_the_chunk_whole(each):
    await erase_secret(each)
    assert await read_cold(each, b"/db") == AFTER  # Memory has the remnant now.
    await each.write(b"/again", BEFORE)
    assert await each.read(b"/again") == BEFORE
    await each.commits.sync()
    await each.collect()
    assert [await read_cold(each, path) for path in (b"/db", b"/again")] == [AFTER, BEFORE]
    assert await each.check() == [] and await each.stored_bytes() < len(BEFORE) + 2 * KIB


async def test_honest_what_is_gone_is_an_error_and_never_zeros(vault):
    old = await erase_secret(vault)
    vault.vault.reading.drop_caches()
    with pytest.raises(Damaged):
        await vault.vault.reading.read(vault.vault.reading.open(old), 0, old.size)
    with pytest.raises(Damaged):
        list(vault.parts.reader.stream(old))
    with pytest.raises(BvfsError) as refused:
        await vault.apply(make(b"late", old))
    assert refused.value.errno == errno.ESTALE


async def test_honest_a_flipped_byte_of_a_remnant_is_found_and_healed(vault):
    old = await erase_secret(vault)
    [copy] = chunks.locate(vault.rows, old.digest)
    with open(vault.parts.packs.store.path(pack_key(copy.pack)), "r+b") as pack:
        pack.seek(copy.offset + 7)
        pack.write(bytes([BEFORE[7] ^ 1]))
    assert await vault.check()
    with pytest.raises(Damaged):
        await read_cold(vault, b"/db")
    await vault.write(b"/again", BEFORE)
    assert await read_cold(vault, b"/db") == AFTER


@pytest.mark.parametrize("key", [None, bytes(32)], ids=["clear", "encrypted"])
@pytest.mark.parametrize("data", [BEFORE, SECRET * 5000], ids=["raw", "compressed"])
def test_a_remnant_is_bound_to_its_name_and_its_ranges(tmp_path, key, data):
    coding, kept = Coding("sha256", key), remnants.united([(10, 4000), (9000, 20_000)])
    chunk = coding.digest(data)
    with closing(PackWriter(tmp_path, coding)) as writer:
        [copy] = writer.append({chunk: remnants.trimmed(data, kept)})
    stored = writer.path.read_bytes()[copy.offset :]
    assert part_of(coding.decode(stored, copy), Run(chunk, 9000, 11_000)) == data[9000:20_000]
    moved = remnants.united([(11, 4001), (9000, 20_000)])
    for wrong in {"kept": moved}, {"kept": b""}, {"kept": b"odd"}, {"chunk": bytes(32)}:
        with pytest.raises(Damaged):
            coding.decode(stored, copy._replace(**wrong))


@pytest.mark.parametrize("by", ["snapshot", "reader", "unsaved copy"])
async def test_kept_ranges_that_something_needs_stay(vault, by):
    await vault.write(b"/db", BEFORE)
    await vault.settle()
    old, reading = vault.rows.content(vault.node(b"/db")), vault.vault.reading
    if by == "snapshot":
        await vault.apply(TakeSnapshot(time.time_ns(), "then"))
    elif by == "reader":
        held = reading.open(old)
    else:
        source, held = await vault.open(b"/db"), await vault.open(b"/copy")
        await vault.vault.ranges.copy(source, 40_000, held, 0, 20_000)
        await vault.files.release(source)
    await vault.overwrite(b"/db", 50_000, bytes(len(SECRET)))
    await vault.prune(keep=1)
    await vault.collect()
    reading.drop_caches()
    assert b"".join(vault.parts.reader.stream(old)) == BEFORE
    assert await vault.stored_bytes() < len(BEFORE) + 2 * KIB


@pytest.mark.parametrize("way", ["dedup", "plan"])
async def test_kept_a_chunk_that_comes_into_use_while_it_is_trimmed(vault, monkeypatch, way):
    old = await overwrite_secret(vault)
    await vault.prune(keep=1)
    read_copies, used = packer.read_copies, []

    async def use():
        await (vault.write(b"/new", BEFORE) if way == "dedup" else vault.apply(make(b"new", old)))

    def reading(*args):
        if not used:
            used.append(trio.from_thread.run(use))
        return read_copies(*args)

    monkeypatch.setattr(packer, "read_copies", reading)
    await vault.collect()
    assert used and await read_cold(vault, b"/new") == BEFORE and await vault.check() == []


async def test_kept_erased_ranges_wait_out_the_grace_period(vault, tmp_path):
    await vault.write(b"/cut", noise(3, 100 * KIB) + SECRET)
    await vault.settle()
    await vault.files.truncate(vault.node(b"/cut").id, 100, vault.by)
    await vault.prune(keep=1)
    await vault.commits.sync()
    for passed, stays in (0, True), (23 * HOUR, True), (DAY + HOUR, False):
        await collect_at(vault, passed)
        assert bool(holders(vault.vault.folder.path)) == stays


async def test_bounded_an_image_stays_small_and_is_read_in_few_requests(tmp_path, monkeypatch):
    chance, image, requests = random.Random(SEED), bytearray(noise(4, 12 * MIB)), []
    download = RemotePacks.download
    monkeypatch.setattr(RemotePacks, "download", lambda *a: requests.append(a) or download(*a))
    (tmp_path / "store").mkdir()

    def opened():
        shutil.rmtree(tmp_path / "vault/cache", ignore_errors=True)
        return driving(tmp_path / "vault", store=(tmp_path / "store").as_uri())

    async def cold_requests():
        async with opened() as vault:
            requests.clear()
            assert await vault.read(b"/image") == image
            return len(requests)

    async with opened() as vault:
        await vault.write(b"/image", bytes(image))
    fresh = await cold_requests()
    async with opened() as vault:
        for _ in range(12):
            handle = await vault.open(b"/image")
            for page in chance.sample(range(len(image) // PAGE), 80):
                image[page * PAGE : (page + 1) * PAGE] = data = chance.randbytes(PAGE)
                await vault.files.write(handle, page * PAGE, data)
            await vault.files.release(handle)
            await vault.commits.sync()
        assert await vault.stored_bytes() - len(image) < 1.1 * 12 * 80 * PAGE
        await vault.copy(b"/image", b"/twin")
        await vault.overwrite(b"/twin", MIB, b"what they share must not move to and fro")
        await vault.prune(keep=1)
        await vault.collect()
        assert await vault.stored_bytes() < 1.05 * len(image) and await vault.check() == []
        assert (await vault.collect()).written_packs == 0
    assert await cold_requests() <= 2 * fresh


async def test_rebuildable_a_remnant_outlasts_a_damaged_whole_copy(tmp_path):
    async with driving(tmp_path / "vault") as vault:
        await vault.write(b"/cut", BEFORE)
        await vault.commits.sync()
        [whole] = vault.parts.reader.locate(vault.rows.content(vault.node(b"/cut")).digest)
        await vault.files.truncate(vault.node(b"/cut").id, 100, vault.by)
        await vault.prune(keep=1)
        await vault.collect(DAY)
        with open(vault.parts.packs.store.path(pack_key(whole.pack)), "r+b") as waiting:
            waiting.seek(whole.offset)
            waiting.write(b"rot")
    rebuild(VaultFolder(tmp_path / "vault"))
    async with driving(tmp_path / "vault") as vault:
        await vault.collect()
        assert await read_cold(vault, b"/cut") == BEFORE[:100]


async def test_kept_an_encrypted_image_after_a_crash_at_each_step(tmp_path, monkeypatch):
    monkeypatch.setattr(cipher, "_SCRYPT_COST", 4)
    monkeypatch.setenv("BVFS_PASSPHRASE", "secret")
    original, crashes, commit = noise(4, 2 * MIB), [], VaultKeeper._commit
    image = bytearray(original)

    async def commit_and_crash(keeper, step):
        await commit(keeper, step)
        crashes.append(vault.crash_copy(tmp_path / f"crash-{len(crashes)}"))

    async with driving(tmp_path / "vault", key=keys.new_key()) as vault:
        await vault.write(b"/image", original)
        for turn in range(4):
            handle = await vault.open(b"/image")
            for start in range(turn * 2 * PAGE, len(image), 8 * PAGE):
                image[start : start + PAGE] = data = noise(start, PAGE)
                await vault.files.write(handle, start, data)
            await vault.files.release(handle)
            await vault.commits.sync()
        await vault.prune(keep=1)
        with monkeypatch.context() as patch:
            patch.setattr(VaultKeeper, "_commit", commit_and_crash)
            patch.setattr(arranging, "_move", moving := Mock(wraps=arranging._move))
            await vault.collect()
        assert moving.called and await vault.stored_bytes() < 1.05 * len(image)
    for folder in crashes:
        async with driving(folder) as vault:
            assert await vault.read(b"/image") == image
            await vault.write(b"/again", original)
            await vault.collect()
            assert await read_cold(vault, b"/image") == image
            assert await vault.read(b"/again") == original and await vault.check() == []
        shutil.rmtree(folder)
