"""Asking for files before they are read changes nothing of what is read."""

import os
from itertools import count

import pytest

from bvfs.commands import local_files


@pytest.mark.parametrize("is_cached", [False, True])
def test_only_plain_files_are_asked_for_and_only_while_a_disk_is_read(
    tmp_path, monkeypatch, is_cached
):
    for name in "plain", "linked", "vanishing", "changing":
        (tmp_path / name).write_text(name)
    os.link(tmp_path / "linked", tmp_path / "other name")
    os.mkfifo(tmp_path / "pipe")
    found = local_files.scan(bytes(tmp_path), os.stat("/"), pytest.fail)
    (tmp_path / "vanishing").unlink()
    (tmp_path / "changing").unlink()
    os.mkfifo(tmp_path / "changing")
    opened, open_file = [], local_files.open_file
    monkeypatch.setattr(local_files, "open_file", lambda p: opened.append(p) or open_file(p))
    monkeypatch.setattr(local_files, "_blocks_fetched", count(step=not is_cached).__next__)
    assert list(local_files.read_ahead(bytes(tmp_path), found)) == found
    wanted = [] if is_cached else [b"changing", b"plain", b"vanishing"]
    assert [os.path.basename(path) for path in opened] == wanted
