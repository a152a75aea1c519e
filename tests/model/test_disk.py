import errno
import os

import pytest

from bvfs.model.disk import read_all, write_all, write_atomically


def test_short_writes_and_reads_are_continued(tmp_path, monkeypatch):
    pwrite, pread = os.pwrite, os.pread
    monkeypatch.setattr(os, "pwrite", lambda fd, data, at: pwrite(fd, data[:3], at))
    monkeypatch.setattr(os, "pread", lambda fd, length, at: pread(fd, min(length, 3), at))
    with (tmp_path / "file").open("w+b") as file:
        write_all(file.fileno(), b"0123456789", 2)
        assert read_all(file.fileno(), 100, 1) == b"\x000123456789"


def test_an_atomic_write_replaces_the_file_with_a_private_one(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    write_atomically(path, b"new")
    assert path.read_bytes() == b"new"
    assert path.stat().st_mode & 0o777 == 0o600
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize("call", ["pwrite", "fsync", "replace"])
def test_a_failed_atomic_write_leaves_only_the_old_file(tmp_path, monkeypatch, call):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "file"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, call, fail)
    with pytest.raises(OSError, match="No space"):
        write_atomically(path, b"new")
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["file"]
