import errno
import fcntl
import os
import random

import pytest

from bvfs.model.disk import read_with_neighbours
from bvfs.model.limits import MIB
from bvfs.stores import uncached

DATA = random.Random(1).randbytes(3 * MIB)


@pytest.fixture
def file(tmp_path):
    fd = os.open(path := tmp_path / "file", os.O_RDWR | os.O_CREAT)
    yield fd, path
    os.close(fd)


@pytest.mark.parametrize("offset", [0, 1, 4095, 4096, 5000])
@pytest.mark.parametrize("size", [1, 4096, MIB - 1, MIB, MIB + 4095])
def test_runs_of_any_shape_land_between_their_neighbours(file, offset, size):
    fd, path = file
    os.pwrite(fd, DATA[:offset], 0)
    for start in offset, offset + size:
        run = memoryview(DATA)[start : start + size]
        uncached.write_uncached(fd, [run[:7], bytes(run[7:])], start)
    assert path.read_bytes() == DATA[: offset + 2 * size]
    assert not fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_DIRECT
    assert uncached.read_uncached(path, offset, size) == DATA[offset : offset + size]
    assert len(uncached.read_uncached(path, offset + size, size + 9000)) == size


def refuse_direct_writes(monkeypatch, code):
    pwrite = os.pwrite

    def write(fd, data, offset):
        if fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_DIRECT:
            raise OSError(code, os.strerror(code))
        return pwrite(fd, data, offset)

    monkeypatch.setattr(os, "pwrite", write)


def test_a_file_system_without_direct_writes_gets_plain_ones(file, monkeypatch):
    refuse_direct_writes(monkeypatch, errno.EINVAL)
    uncached.write_uncached(file[0], [DATA], 0)
    assert file[1].read_bytes() == DATA


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EIO])
def test_a_direct_write_that_fails_is_raised(file, monkeypatch, code):
    refuse_direct_writes(monkeypatch, code)
    with pytest.raises(OSError, match=os.strerror(code)):
        uncached.write_uncached(file[0], [DATA], 0)
    assert not fcntl.fcntl(file[0], fcntl.F_GETFL) & os.O_DIRECT


@pytest.mark.parametrize("offset", [0, MIB - 50, 3 * MIB - 50, 3 * MIB])
def test_a_short_read_gives_the_same_bytes_cold_or_warm(file, offset):
    fd, _ = file
    os.pwrite(fd, DATA, 0)
    os.fsync(fd)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    for _ in range(2):
        assert read_with_neighbours(fd, 100, offset) == DATA[offset : offset + 100]
