import pytest

from bvfs.namespace.merge.text import merge_text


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
