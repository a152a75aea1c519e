import json
import os

import apsw
import pytest

from bvfs.model.errors import BvfsError, NewerFormat
from bvfs.vault import creation
from bvfs.vault.folder import InUse, VaultFolder
from tests.vaults import driving


async def test_a_vault_whose_making_was_cut_short_is_made_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(creation, "sync_folder", lambda _: 1 / 0)
        creation.create_vault(VaultFolder(tmp_path))
    assert not VaultFolder(tmp_path).is_vault()
    async with driving(tmp_path) as vault:
        assert await vault.check() == []


def test_a_vault_is_never_made_over_another_or_among_files(tmp_path):
    creation.create_vault(VaultFolder(tmp_path / "vault"))
    with pytest.raises(BvfsError, match="vault already"):
        creation.create_vault(VaultFolder(tmp_path / "vault"))
    with pytest.raises(BvfsError, match="not a vault"):
        creation.create_vault(VaultFolder(tmp_path))
    assert os.listdir(tmp_path) == ["vault"]


@pytest.mark.parametrize("part", ["settings", "catalog"])
async def test_a_vault_from_a_newer_release_is_refused_by_name(tmp_path, part):
    creation.create_vault(folder := VaultFolder(tmp_path))
    if part == "settings":
        fields = json.loads(folder.settings_file.read_text())
        folder.settings_file.write_text(json.dumps({**fields, "format": 99, "new": 1}))
    else:
        apsw.Connection(str(folder.catalog)).pragma("user_version", 99)
    with pytest.raises(NewerFormat, match="format 99"):
        async with driving(tmp_path):
            pass


def test_one_process_holds_a_vault(tmp_path):
    with VaultFolder(tmp_path).held(), pytest.raises(InUse), VaultFolder(tmp_path).held():
        pass
