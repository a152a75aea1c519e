"""Random work on the bytes of two open files, checked against a copy in memory, as fsx does.

BVFS_TEST_SEED picks other steps, and BVFS_TEST_SCALE=10 takes ten times as many.
"""

import mmap
import os
import random
from contextlib import suppress

import pytest

from tests.mount.programs import calls as c
from tests.mounts import KIB, MIB, SCALE, SEED, WATCHDOG_SECONDS, bvfs_here

STEPS, MOUNTS = round(700 * SCALE), 2


class File:
    def __init__(self, path):
        self.path, self.model = path, bytearray()
        self.fd = os.open(path, os.O_CREAT | os.O_RDWR)

    def put(self, offset, data):
        if data:
            self.model += bytes(max(offset - len(self.model), 0))
            self.model[offset : offset + len(data)] = data

    def expect(self, offset, length, found):
        is_same = found == self.model[offset : offset + length]  # A diff would take minutes.
        assert is_same, f"{self.path.name} differs in {length} bytes from {offset}"


class Exerciser:
    def __init__(self, mount, dice, longest):
        self.mount, self.dice, self.longest = mount, dice, longest
        self.files = [File(mount.path / name) for name in "ab"]

    def span(self, limit):
        offset = self.dice.randrange(limit)
        length = self.dice.randint(1, self.dice.choice([9, 9000, self.longest // 3]))
        if self.dice.random() < 0.3:
            offset, length = offset & -4096, (length + 4095) & -4096
        return offset, min(length, limit - offset)

    def step(self):
        file = self.dice.choice(self.files)
        anywhere = [self.write, self.write, self.truncate, self.fallocate, self.fallocate]
        inside = [self.read, self.read_mapped, self.write_mapped, self.copy, self.copy, self.seek]
        action = self.dice.choice(anywhere + inside * bool(file.model) + [self.settle])
        span = self.span(len(file.model) if action in inside else self.longest)
        print(action.__name__, file.path.name, *span)
        action(file, *span)
        assert [os.fstat(f.fd).st_size for f in self.files] == [len(f.model) for f in self.files]

    def write(self, file, offset, length):
        os.pwrite(file.fd, data := self.dice.randbytes(length), offset)
        file.put(offset, data)

    def truncate(self, file, size, _):
        os.ftruncate(file.fd, size)
        file.model = file.model[:size].ljust(size, b"\0")

    def fallocate(self, file, offset, length):
        mode = self.dice.choice([0, c.ZERO_RANGE, c.PUNCH_HOLE | c.KEEP_SIZE])
        mode |= self.dice.choice([0, c.KEEP_SIZE])
        c.fallocate_fd(file.fd, mode, offset, length)
        if not mode & c.KEEP_SIZE:
            file.model = file.model.ljust(offset + length, b"\0")
        if mode & ~c.KEEP_SIZE:
            file.put(offset, bytes(len(file.model[offset : offset + length])))

    def read(self, file, offset, length):
        if self.dice.random() < 0.5:
            os.posix_fadvise(file.fd, 0, 0, os.POSIX_FADV_DONTNEED)
        file.expect(offset, length, os.pread(file.fd, length, offset))

    def read_mapped(self, file, offset, length):
        with mmap.mmap(file.fd, 0) as mapping:
            file.expect(offset, length, mapping[offset : offset + length])

    def write_mapped(self, file, offset, length):
        """Another call comes while the pages are still dirty."""
        with mmap.mmap(file.fd, 0) as mapping:
            mapping[offset : offset + length] = data = self.dice.randbytes(length)
            file.put(offset, data)
            action = self.dice.choice([self.seek, self.copy, self.fallocate, self.read])
            action(file, *self.span(len(file.model)))

    def copy(self, file, start, length):
        target, (offset, _) = self.dice.choice(self.files), self.span(self.longest)
        length = min(length, self.longest - offset)
        if target is file and abs(offset - start) < length:
            with pytest.raises(OSError, match="Invalid argument"):
                os.copy_file_range(file.fd, file.fd, length, start, offset)
        else:
            assert os.copy_file_range(file.fd, target.fd, length, start, offset) == length
            target.put(offset, file.model[start : start + length])

    def seek(self, file, *_):
        end = 0
        for start, following in (*c.data_ranges(file.fd), (len(file.model), None)):
            file.expect(end, start - end, bytes(start - end))
            end = following

    def settle(self, file, *_):
        chance = self.dice.random()
        if chance < 0.03:
            bvfs_here("prune", self.mount.path, "--keep", 1, "--yes")
            bvfs_here("gc", self.mount.path, "--grace", 0)
        elif chance < 0.4:
            os.fsync(file.fd)
        else:
            os.close(file.fd)
            file.fd = os.open(file.path, os.O_RDWR)

    def crash(self):
        for file in self.files:
            os.fsync(file.fd)
        self.mount.kill()
        for file in self.files:
            with suppress(OSError):  # The dead mount may be asked to flush.
                os.close(file.fd)
        self.mount.abandon()
        self.mount.mount()
        for file in self.files:
            file.fd = os.open(file.path, os.O_RDWR)
            file.expect(0, self.longest, file.path.read_bytes())

    def close(self):
        for file in self.files:
            os.close(file.fd)


@pytest.mark.timeout(MOUNTS * WATCHDOG_SECONDS)
@pytest.mark.parametrize("longest", [256 * KIB, 3 * MIB])
def test_random_work_on_ranges_reads_back_as_it_should(mount, longest):
    print(f"BVFS_TEST_SEED={SEED}")
    exerciser = Exerciser(mount, random.Random(f"{SEED} {longest}"), longest)
    try:
        for _ in range(MOUNTS):
            for _ in range(STEPS if longest < MIB else STEPS // 4):
                exerciser.step()
            exerciser.crash()
    finally:
        exerciser.close()
