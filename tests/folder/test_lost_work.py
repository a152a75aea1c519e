"""Getting back what a catalog has lost and its store has."""

import os

import pytest

from bvfs.upkeep.backup.ownership import Displaced
from tests.backups import recovered
from tests.vaults import driving


async def test_a_vault_that_went_on_without_its_log_is_recovered_in_its_own_folder(tmp_path):
    async with driving(tmp_path / "v") as vault:
        await vault.write(b"/f", b"stored")
        await vault.commits.sync()
        crashed = vault.crash_copy(tmp_path / "crashed")
    os.truncate(crashed / "catalog.db-wal", 0)
    async with driving(crashed) as vault:
        with pytest.raises(Displaced):
            await vault.remote.backup.confirm_owner()
    await recovered((crashed / "store").as_uri(), crashed, take_over=True)
    async with driving(crashed) as vault:
        await vault.write(b"/g", b"new")
        assert await vault.read(b"/f") == b"stored"
