from random import Random

import pytest

from bvfs.namespace.textdiff.line_merge import merge_text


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
