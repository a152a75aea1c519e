"""Which lines of two texts are the same ones, for `diff` and `merge`."""

from collections.abc import Iterator, Sequence
from difflib import Match, SequenceMatcher
from io import BytesIO

from patiencediff import PatienceSequenceMatcher

_MOST_PAIRS = 1 << 32  # Aligning a stretch takes time with the product of its two lengths.


def split_lines(text: bytes) -> list[bytes]:
    return BytesIO(text).readlines()  # Unlike splitlines, it ends a line only at a line feed.


class LineMatcher(SequenceMatcher[bytes]):
    """Anchors on lines that occur once, and aligns what lies between by the fewest edits.

    difflib's own way takes minutes on a long file with many changes. Anchors alone would take
    all between two edits for changed, where every line repeats, as in many a JSON file.
    """

    def __init__(self, _is_junk: None, old: Sequence[bytes], new: Sequence[bytes]) -> None:
        super().__init__(None, (), ())  # It would index the lines for its own way.
        self._old, self._new = old, new

    def get_matching_blocks(self) -> list[Match]:
        old, new, blocks = self._old, self._new, list[Match]()
        old_end = new_end = 0
        for a, b, size in PatienceSequenceMatcher(None, old, new).get_matching_blocks():
            for skip_old, skip_new, length in _aligned(old[old_end:a], new[new_end:b]):
                blocks.append(Match(old_end + skip_old, new_end + skip_new, length))
            blocks.append(Match(a, b, size))
            old_end, new_end = a + size, b + size
        return blocks


def _aligned(old: Sequence[bytes], new: Sequence[bytes]) -> Iterator[tuple[int, int, int]]:
    if len(old) * len(new) > _MOST_PAIRS or set(old).isdisjoint(new):
        return
    from rapidfuzz.distance import Levenshtein  # Slow to import, and seldom needed.

    # It would take lines whose hashes are equal for equal.
    numbers: dict[bytes, int] = {}
    before, after = ([numbers.setdefault(x, len(numbers)) for x in text] for text in (old, new))
    for block in Levenshtein.editops(before, after, score_hint=1).as_matching_blocks():
        if block.size:
            yield block.a, block.b, block.size
