"""Which vault a plain `bvfs mount DIR` takes, and what `bvfs vaults` lists."""

import json
import os
import shutil

import pytest

from bvfs.control import known_vaults
from bvfs.control.known_vaults import Use
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.mount.setup.vault_choice import choose, default_for, mark
from tests.mounts import Mount, bvfs, bvfs_here, run


@pytest.fixture(autouse=True)
def own_list(folder, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(folder / "data"))


def used(point, vault=None, read_only=False):
    """As if a vault, by default the point's own, had been mounted there."""
    point.mkdir(parents=True, exist_ok=True)
    vault = vault or default_for(bytes(point))
    if not vault.exists():
        bvfs_here("init", vault)
    known_vaults.note(Use(vault, bytes(point), read_only))
    if not read_only:
        mark(bytes(point), VaultFolder(vault))
    return vault


def chosen(point):
    return choose(bytes(point)).folder.path


def listed(folder):
    found = json.loads(bvfs_here("vaults", "--json").stdout)
    return [each for each in found if each["vault"].startswith(str(folder))]


def test_a_renamed_folder_keeps_its_vault_and_is_listed_under_its_new_name(folder):
    old, new = folder / "old", folder / "new"
    with Mount(old, vault := default_for(bytes(old))) as mount:
        mount.mount().shell("echo kept > file")
    old.rename(new)
    with Mount(new, vault):
        assert f"{new} was {old}" in bvfs("mount", new).stderr
        assert (new / "file").read_text() == "kept\n"
        facts = {"vault": str(vault), "path": str(new), "store": "embedded", "encrypted": False}
        assert listed(folder) == [facts | {"mounted": True}]
        bvfs("umount", new)
    assert listed(folder) == [facts | {"mounted": False}]
    assert choose(bytes(new))[1:] == (None,) and chosen(new) == vault


def test_vaults_follow_a_renamed_parent_and_a_swap_but_not_a_copy(folder):
    one, two = used(folder / "top/one"), used(folder / "top/two")
    run("sh", "-ec", "cp -a one copy; mv one x; mv two one; mv x two", cwd=folder / "top")
    assert (chosen(folder / "top/one"), chosen(folder / "top/two")) == (two, one)
    used(folder / "top/two", one)
    assert chosen(folder / "top/copy") == default_for(bytes(folder / "top/copy"))
    (folder / "top").rename(folder / "moved")
    assert chosen(folder / "moved/two") == one


def test_a_new_vault_comes_with_word_of_one_whose_folder_is_gone(folder):
    vault = used(folder / "old")
    assert choose(bytes(folder / "new")).reason is None
    (folder / "old").rmdir()
    assert f"--vault {vault}" in choose(bytes(folder / "new")).reason


def test_the_last_vault_wins_unless_it_was_only_looked_at(folder):
    default = used(point := folder / "mnt")
    used(point, folder / "other", read_only=True)
    assert chosen(point) == default
    assert used(point, folder / "other") == chosen(point)
    shutil.rmtree(folder / "other")
    with pytest.raises(BvfsError, match="is missing"):
        chosen(point)


def test_a_vault_that_took_over_comes_before_the_one_that_it_displaced(folder):
    point, store, heir = folder / "mnt", (folder / "store").as_uri(), folder / "recovered"
    bvfs_here("init", default_for(bytes(point)), "--store", store)
    default = used(point)
    bvfs_here("recover", "--store", store, "--vault", heir)
    assert chosen(point) == default
    bvfs_here("recover", "--store", store, "--vault", heir, "--take-over")
    assert chosen(point) == heir and "taken over" in choose(bytes(point)).reason
    assert {(each["path"], each["store"]) for each in listed(folder)} == {
        (None, store),
        (str(point), store),
    }


def test_what_release_0_1_0_remembered_still_counts(folder):
    bvfs_here("init", vault := folder / "vault")
    (known_vaults.data_folder() / "vaults.json").unlink()
    os.symlink(vault, f"{default_for(bytes(folder / 'mnt'))}.last")
    assert chosen(folder / "mnt") == vault and vault in known_vaults.folders()


def test_a_damaged_list_never_leads_to_a_new_vault(folder):
    used(folder / "mnt", folder / "vault")
    (known_vaults.data_folder() / "vaults.json").write_text("[{")
    with pytest.raises(BvfsError, match=r"vaults\.json cannot be read"):
        chosen(folder / "mnt")


def test_a_new_folder_under_the_old_name_is_not_adopted_into_a_renamed_folders_vault(folder):
    vault = used(old := folder / "project")
    used(old.rename(folder / "renamed"), vault)
    (old / "clone").mkdir(parents=True)
    refused = bvfs_here("mount", old, "--adopt", check=False)
    assert f"last mounted at {folder}/renamed" in refused.stderr and (old / "clone").exists()
