"""The past in `diff`, `ls` and `get`."""

import json
from contextlib import chdir

import pytest

from tests.mounts import bvfs_here


@pytest.fixture
def here(mount):
    with chdir(mount.path):
        yield mount


def asked(*words):
    return json.loads(bvfs_here(*words, "--json").stdout)


def test_diff_compares_two_versions_of_a_file_that_is_gone(here):
    here.shell("echo one > f; sed -i s/one/two/ f; echo one > f; rm f")
    assert bvfs_here("diff", "f", "--versions", 2, 1).stdout.endswith("-two\n+one\n")
    assert asked("diff", "f", "--versions", 1, 2) == [{"path": "f", "change": "modified"}]
    assert asked("diff", "f", "--versions", 1, 3) == []
    assert "no version 4" in bvfs_here("diff", "f", "--versions", 1, 4, check=False).stderr
    assert bvfs_here("diff", "f", "--versions", 1, 2, "--to", "1h", check=False).returncode == 2


def test_ls_and_get_show_a_deleted_folder_as_it_was(here, folder):
    here.shell(
        """mkdir -p d/e; echo old > d/e/f; chmod 751 d/e/f; ln d/e/f d/g; bvfs snapshot create s
        echo new > d/e/f; chmod 600 d/g; touch d/later; rm -r d; touch late"""
    )
    assert bvfs_here("ls", "-R", "d", "--at", "s").stdout == "e\ne/f\ng\n"
    assert [(each["mode"], each["size"]) for each in asked("ls", "d/g", "--at", "s")] == [
        ("0751", 4)
    ]
    assert bvfs_here("get", "d/g", "-", "--at", "s").stdout == "old\n"
    bvfs_here("get", "d", out := folder / "out", "--at", "s")
    assert (out / "g").samefile(out / "e/f") and (out / "g").stat().st_mode & 0o777 == 0o751
    assert (out / "g").read_text() == "old\n" and not (out / "later").exists()
    for words in ("ls", "late"), ("get", "late", out):
        assert "did not exist at" in bvfs_here(*words, "--at", "s", check=False).stderr
