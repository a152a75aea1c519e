from contextlib import closing

import apsw
import pytest

from bvfs.folder.layout import VaultFolder
from bvfs.folder.recover import rebuild
from tests.backups import recovered, verified_rows
from tests.mounts import MIB, noise
from tests.vaults import driving


async def three_packs(path):
    async with driving(path) as vault:
        for n, size in enumerate([100, 3 * MIB, 5000]):
            await vault.write(b"/%d" % n, noise(n, size))
            await vault.commits.sync()
    return VaultFolder(path)


def spoil(folder, sql):
    with closing(apsw.Connection(str(folder.catalog))) as catalog:
        catalog.execute(sql)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT 1",
        "DELETE FROM chunk; DELETE FROM pack",
        "DELETE FROM chunk WHERE size = 100",
        "DELETE FROM pack",
        "UPDATE pack SET size = 7",
        "UPDATE chunk SET position = position + 1",
        "UPDATE chunk SET pack = (SELECT min(id) FROM pack)",
        "UPDATE chunk SET pack = (SELECT max(id) FROM pack)",
        "UPDATE chunk SET pack = x'00'",
    ],
)
async def test_the_places_of_chunks_come_back_from_the_packs(tmp_path, sql):
    folder = await three_packs(tmp_path / "v")
    expected = verified_rows(folder.path)["chunk"]
    spoil(folder, sql)
    assert not rebuild(folder).damage
    assert verified_rows(folder.path)["chunk"] == expected
    async with driving(folder.path):
        pass
    assert (await recovered(folder.store.as_uri(), tmp_path / "r"))[1] == verified_rows(folder.path)


async def test_packs_that_cannot_be_read_keep_their_rows(tmp_path):
    folder = await three_packs(tmp_path / "v")
    expected = verified_rows(folder.path)
    packs = {path: path.read_bytes() for path in folder.store.glob("packs/*/*")}
    min(packs).unlink()
    max(packs).write_bytes(b"junk")
    [cause] = rebuild(folder).damage
    assert max(packs).name in cause
    for path, data in packs.items():
        path.write_bytes(data)
    assert verified_rows(folder.path) == expected
