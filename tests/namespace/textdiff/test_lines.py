from random import Random

import pytest

from bvfs.namespace.textdiff.hunks import hunks
from bvfs.namespace.textdiff.lines import LineMatcher


@pytest.mark.parametrize("seed", range(4))
def test_matched_lines_are_equal_and_in_order(seed):
    random = Random(seed)
    for _ in range(200):
        kinds = random.choice([2, 5, 50])
        old, new = (
            [b"%d" % random.randrange(kinds) for _ in range(random.randrange(90))] for _ in "ab"
        )
        old_end = new_end = 0
        for a, b, size in LineMatcher(None, old, new).get_matching_blocks():
            assert a >= old_end
            assert b >= new_end
            assert old[a : a + size] == new[b : b + size]
            old_end, new_end = a + size, b + size
        assert (old_end, new_end) == (len(old), len(new))


def test_a_diff_of_lines_that_repeat_shows_only_the_edits():
    def text(*changed):
        return b"".join(b"!\n" if n in changed else b"%d\n" % (n % 3) for n in range(50_000))

    changes = [line for line in hunks(text(), text(9, 49_000)) if line.startswith((b"+", b"-"))]
    assert changes == [b"-0", b"+!", b"-1", b"+!"]
