import os

import pytest

from bvfs.vault.write import files, spools
from tests.mounts import KIB, MIB, noise
from tests.vaults import driving


@pytest.mark.parametrize("memory", [40 * KIB, MIB])
async def test_many_open_files_share_a_pack_and_survive_a_crash(
    vault, tmp_path, monkeypatch, memory
):
    monkeypatch.setattr(spools, "_MANY_FILES", 5)
    monkeypatch.setattr(files, "MEMORY_BYTES", memory)
    written = {b"/%d" % number: noise(number, 16 * KIB) for number in range(20)}
    handles = {path: await vault.open(path) for path in written}
    for start in 0, 8 * KIB:
        for path, handle in handles.items():
            await vault.files.write(handle, start, written[path][start : start + 8 * KIB])
        await vault.files.fsync_all()
    assert not os.listdir(vault.vault.folder.spools)
    async with driving(vault.crash_copy(tmp_path / "crashed")) as crashed:
        assert {path: await crashed.read(path) for path in written} == written
    for path, handle in handles.items():
        await vault.files.release(handle)
        assert await vault.versions(path) == [written[path]]
        digest = vault.rows.content(vault.node(path)).digest
        assert digest == vault.parts.packs.coding.digest(written[path])


async def test_fsync_stores_what_a_writer_is_ahead_by_only_once(vault, tmp_path):
    handle = await vault.open(b"/file")
    await vault.pour(handle, 0, data := noise(0, 24 * MIB))
    await vault.files.fsync(handle.node)
    assert sum(each.stat().st_size for each in vault.vault.folder.spools.iterdir()) < 8 * MIB
    async with driving(vault.crash_copy(tmp_path / "crashed")) as crashed:
        assert await crashed.read(b"/file") == data
    await vault.files.release(handle)
    assert await vault.versions(b"/file") == [data]
    assert vault.rows.content(vault.node(b"/file")).digest == vault.parts.packs.coding.digest(data)
