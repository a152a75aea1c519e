import os

import pytest

from bvfs.folder import create
from bvfs.folder.layout import InUse, VaultFolder
from bvfs.model.errors import BvfsError
from tests.vaults import driving


async def test_a_vault_whose_making_was_cut_short_is_made_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(create, "sync_folder", lambda _: 1 / 0)
        create.create_vault(VaultFolder(tmp_path))
    assert not VaultFolder(tmp_path).is_vault()
    async with driving(tmp_path) as vault:
        assert await vault.check() == []


def test_a_vault_is_never_made_over_another_or_among_files(tmp_path):
    create.create_vault(VaultFolder(tmp_path / "vault"))
    with pytest.raises(BvfsError, match="vault already"):
        create.create_vault(VaultFolder(tmp_path / "vault"))
    with pytest.raises(BvfsError, match="not a vault"):
        create.create_vault(VaultFolder(tmp_path))
    assert os.listdir(tmp_path) == ["vault"]


def test_one_process_holds_a_vault(tmp_path):
    with VaultFolder(tmp_path).held(), pytest.raises(InUse), VaultFolder(tmp_path).held():
        pass
