from random import Random

import pytest

from bvfs.namespace.textdiff.hunks import hunks
from bvfs.namespace.textdiff.lines import edits


@pytest.mark.parametrize("seed", range(4))
def test_all_between_the_edits_is_unchanged(seed):
    random = Random(seed)
    for _ in range(200):
        kinds = random.choice([2, 5, 50])
        old, new = (
            [b"%d" % random.randrange(kinds) for _ in range(random.randrange(90))] for _ in "ab"
        )
        end = new_end = 0
        for number, edit in enumerate(edits(old, new)):
            assert edit.start > end or not number
            assert old[end : edit.start] == new[new_end : edit.new_start]
            _, end, _, new_end = edit
        assert old[end:] == new[new_end:]


def test_a_diff_of_lines_that_repeat_shows_only_the_edits():
    def text(*changed):
        return b"".join(b"!\n" if n in changed else b"%d\n" % (n % 3) for n in range(50_000))

    changes = [line for line in hunks(text(), text(9, 49_000)) if line.startswith((b"+", b"-"))]
    assert changes == [b"-0", b"+!", b"-1", b"+!"]
