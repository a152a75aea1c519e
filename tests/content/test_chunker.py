from blake3 import blake3

from bvfs.content.chunker import MAX_CHUNK, MIN_CHUNK, Chunker
from bvfs.model.limits import MIB

NOISE = blake3(b"cut points").digest(12 * MIB)


def lengths(data, more=False):
    return [len(chunk) for chunk in Chunker().cut(data, more=more)]


def test_the_cut_points_stay_put():
    assert lengths(NOISE) == [
        1291491,
        1194158,
        976154,
        705826,
        1286671,
        1234035,
        1224229,
        1938050,
        399003,
        2333295,
    ]


def test_a_byte_in_front_changes_only_the_first_chunk():
    assert lengths(b"x" + NOISE)[1:] == lengths(NOISE)[1:]


def test_cutting_in_pieces_gives_the_same_chunks():
    first = lengths(NOISE[: 5 * MIB], more=True)
    assert first + lengths(NOISE[sum(first) :]) == lengths(NOISE)


def test_bytes_with_no_cut_point_are_cut_at_the_longest():
    assert lengths(bytes(2 * MAX_CHUNK + 1)) == [MAX_CHUNK, MAX_CHUNK, 1]


def test_a_small_file_is_one_chunk():
    assert lengths(NOISE[:MIN_CHUNK]) == [MIN_CHUNK]
    assert lengths(NOISE[:MIN_CHUNK], more=True) == []
