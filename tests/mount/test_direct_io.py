"""A new file's first handle writes past the page cache. Other handles must never see old pages."""

import mmap
import os
import random

from tests.mounts import KIB, SEED


def test_readers_and_other_writers_agree_with_the_handle_that_made_the_file(mount):
    print("seed", SEED)
    dice, model = random.Random(SEED), bytearray(b"x" * 10)
    maker = os.open(mount.path / "file", os.O_CREAT | os.O_WRONLY)
    os.write(maker, model)
    other = os.open(mount.path / "file", os.O_RDWR)
    try:
        with mmap.mmap(other, 10) as mapped:
            for _ in range(400):
                offset = dice.choice([0, len(model), dice.randrange(len(model))])
                data = dice.randbytes(dice.choice([1, 100, 4 * KIB, 9 * KIB]))
                os.pwrite(dice.choice([maker, maker, other]), data, offset)
                model[offset : offset + len(data)] = data
                if dice.random() < 0.5:
                    assert mapped[:] == model[:10]
                    assert os.pread(other, len(model) + 1, 0) == model
    finally:
        os.close(maker)
        os.close(other)
