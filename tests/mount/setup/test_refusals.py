"""A mount that cannot work is refused with a clear error, and loses nothing."""

import os
import re

import pytest

from tests.mount.namespaces import mount_namespace
from tests.mount.programs.trees import assert_same, record
from tests.mounts import Mount, run


def assert_refused(mount, cause):
    try:
        result = mount.bvfs("mount", mount.path, "--vault", mount.vault, check=False)
        assert not mount.is_mounted()
    finally:
        mount.abandon()
    assert result.returncode == 1, result
    assert "Traceback" not in result.stderr
    # The cause must be in the message's own words, and not in a path that it quotes.
    message = result.stderr.replace(str(mount.vault), "").replace(str(mount.path), "")
    assert re.search(cause, message, re.IGNORECASE), result.stderr


def test_a_machine_without_dev_fuse_is_told_so(folder):
    with mount_namespace() as inside:
        run(*inside, "mount", "-t", "tmpfs", "tmpfs", "/dev")
        run(*inside, "mknod", "-m", "666", "/dev/null", "c", 1, 3)
        assert_refused(Mount(folder / "mnt", folder / "vault", prefix=inside), "/dev/fuse")


def test_a_vault_in_use_is_refused_and_goes_on_working(mount, folder):
    (mount.path / "before").write_text("kept")
    assert_refused(Mount(folder / "second", mount.vault), "in use|already mounted")
    (mount.path / "after").write_text("kept")
    mount.remount()
    assert [path.read_text() for path in mount.path.iterdir()] == ["kept", "kept"]


def test_a_folder_that_is_not_a_vault_is_refused_and_left_alone(folder):
    (folder / "papers").mkdir()
    (folder / "papers/thesis").write_text("kept")
    before = record(folder / "papers")
    assert_refused(Mount(folder / "mnt", folder / "papers"), "not a( bvfs)? vault")
    after = record(folder / "papers")
    for facts in (*before.values(), *after.values()):
        del facts["atime"]
    assert_same(before, after, "after the refusal")


@pytest.mark.parametrize("vault", ["mnt", "mnt/vault", "mnt/deep/vault", "alias/vault"])
def test_a_vault_inside_its_own_mount_is_refused(folder, vault):
    (folder / "mnt").mkdir()
    (folder / "alias").symlink_to("mnt")
    assert_refused(Mount(folder / "mnt", folder / vault), "inside")
    assert os.listdir(folder / "mnt") == []


@pytest.mark.parametrize("name", ["notes", ".hidden"])
def test_a_mount_point_with_files_is_refused_and_shows_how_to_adopt_them(folder, name):
    (folder / "mnt").mkdir()
    (folder / "mnt" / name).write_text("kept")
    assert_refused(Mount(folder / "mnt", folder / "vault"), "--adopt")
    assert (folder / "mnt" / name).read_text() == "kept"
