import random

import pytest

from bvfs.content.coding import RAW, ZSTD, Coding
from bvfs.model.errors import Damaged
from bvfs.model.records import Location

TEXT = b"the same line again\n" * 10_000
NOISE = random.Random(1).randbytes(200_000)


def encoded(data):
    coding = Coding()
    stored, codec, cipher = coding.encode(data, coding.digest(data))
    return bytes(stored), Location(
        coding.digest(data), b"p", 0, len(stored), len(data), codec, cipher
    )


@pytest.mark.parametrize(
    ("data", "codec"), [(TEXT, ZSTD), (NOISE, RAW), (b"x", RAW)], ids=["text", "noise", "tiny"]
)
def test_a_chunk_is_compressed_only_where_that_helps(data, codec):
    stored, location = encoded(data)
    assert location.codec == codec
    assert Coding().decode(stored, location) == data


@pytest.mark.parametrize("data", [TEXT, NOISE[:50]], ids=["compressed", "raw"])
def test_honest_damaged_bytes_never_come_back_as_other_bytes(data):
    stored, location = encoded(data)
    for at in range(len(stored)):
        with pytest.raises(Damaged):
            Coding().decode(stored[:at], location)
        flipped = stored[:at] + bytes([stored[at] ^ 0x55]) + stored[at + 1 :]
        try:
            assert Coding().decode(flipped, location) == data
        except Damaged as error:
            assert location.chunk.hex() in error.cause


def test_a_frame_that_claims_another_size_is_not_unpacked():
    stored, location = encoded(TEXT)
    with pytest.raises(Damaged):
        Coding().decode(stored, location._replace(size=10))
