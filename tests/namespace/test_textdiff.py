from collections import Counter
from random import Random

import pytest

from bvfs.namespace.textdiff import edits, hunks, merge_text
from tests.mounts import run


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


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
@pytest.mark.parametrize("last", [b"", b"\n"])
def test_a_clean_merge_keeps_every_byte(newline, last):
    def text(first, final):
        return newline.join([first, b"caf\xe9\r\x0c\x85", b"", final]) + last

    merged = merge_text(text(b"a", b"z"), text(b"A", b"z"), text(b"a", b"Z"), b"fork")
    assert merged == (text(b"A", b"Z"), True)


def test_markers_stand_on_lines_of_their_own_with_the_files_line_ending():
    assert merge_text(b"a\r\nb", b"a\r\nours", b"a\r\ntheirs", b"try") == (
        b"a\r\n<<<<<<< origin\r\nours\r\n=======\r\ntheirs\r\n>>>>>>> try\r\n",
        False,
    )


def test_the_same_change_on_both_sides_is_no_conflict():
    assert merge_text(b"a\nb\nc\n", b"A\nb\nc\n", b"A\nb\nC\n", b"") == (b"A\nb\nC\n", True)


def test_a_long_text_with_many_changes_on_both_sides():
    """A matcher that takes time with the square of the lines would run into the time-out."""

    def text(*changed):
        return b"".join(b"%d%s\n" % (n, b"!" * (n % 8 in changed)) for n in range(200_000))

    assert merge_text(text(), text(0), text(4), b"") == (text(0, 4), True)


def test_edits_among_lines_that_repeat_are_no_conflict():
    def text(*changed):
        return b"".join(b"!\n" if n in changed else b"%d\n" % (n % 2) for n in range(100))

    assert merge_text(text(), text(10), text(80), b"") == (text(10, 80), True)


@pytest.mark.parametrize("kinds", [1, 2, 10])
@pytest.mark.parametrize("seed", range(5))
def test_an_edit_between_two_of_the_other_side_merges_where_no_line_is_unique(seed, kinds):
    random = Random(seed)
    base = [b"%d\n" % random.randrange(kinds) for _ in range(1000)]

    def text(*changed):
        return b"".join(b"new %d\n" % n if n in changed else line for n, line in enumerate(base))

    assert merge_text(text(), text(100, 900), text(500), b"") == (text(100, 500, 900), True)
    assert not merge_text(text(), text(100, 500, 900), text(500, 501), b"")[1]


def three_texts(random, repeating):
    """Each side makes a few edits, and in half of the cases both make one alike."""

    def lines(count):
        return [
            random.choice([b"\n", b"}\n", b"x\n"])
            if random.random() < repeating
            else b"%d\n" % random.getrandbits(40)
            for _ in range(count)
        ]

    def some_edits(count):
        places = [random.randrange(len(base) + 1) for _ in range(count)]
        return [(at, random.randrange(3), lines(random.randrange(3))) for at in places]

    def side():
        text = list(base)
        for at, gone, added in sorted(some_edits(random.randrange(1, 3)) + alike, reverse=True):
            text[at : at + gone] = added
        return b"".join(text)

    base = lines(random.randrange(1, 80))
    alike = some_edits(random.randrange(2))
    return b"".join(base), side(), side()


@pytest.mark.parametrize(("repeating", "least"), [(0, 200), (0.3, 198), (0.7, 194), (1, 190)])
def test_merges_agree_with_git(tmp_path, repeating, least):
    """Where lines repeat, two alignments can be equally short, so a few cases may differ."""
    outcomes = Counter()
    for seed in range(200):
        texts = three_texts(Random(seed), repeating)
        for name, text in zip(("base", "ours", "theirs"), texts, strict=True):
            (tmp_path / name).write_bytes(text)
        command = "git", "merge-file", "-p", "ours", "base", "theirs"
        git = run(*command, cwd=tmp_path, check=False, text=False)
        merged, clean = merge_text(*texts, b"theirs")
        agrees = merged == git.stdout if clean else git.returncode > 0
        outcomes[agrees, clean] += 1
    assert outcomes[True, True] + outcomes[True, False] >= least, outcomes
    assert min(outcomes[True, True], outcomes[True, False]) >= 20
