"""How two texts differ, as the hunks of a unified diff."""

from collections.abc import Iterator

from bvfs.namespace.textdiff.lines import LineEdit, edits, split_lines

_CONTEXT = 3


def hunks(old: bytes, new: bytes) -> Iterator[bytes]:
    """Line by line, with no line ends."""
    before, after = split_lines(old), split_lines(new)
    groups: list[list[LineEdit]] = []
    for edit in edits(before, after):
        if not groups or edit.start - groups[-1][-1].end > 2 * _CONTEXT:
            groups.append([])
        groups[-1].append(edit)
    for group in groups:
        first, last = group[0], group[-1]
        above, below = min(first.start, _CONTEXT), min(len(before) - last.end, _CONTEXT)
        shown = first.start - above
        new_span = _span(first.new_start - above, last.new_end + below)
        yield b"@@ -%s +%s @@" % (_span(shown, last.end + below), new_span)
        for edit in group:
            yield from _marked(b" ", before[shown : edit.start])
            yield from _marked(b"-", before[edit.start : edit.end])
            yield from _marked(b"+", after[edit.new_start : edit.new_end])
            shown = edit.end
        yield from _marked(b" ", before[shown : shown + below])


def _span(start: int, end: int) -> bytes:
    return b"%d" % end if end - start == 1 else b"%d,%d" % (start + (end > start), end - start)


def _marked(mark: bytes, texts: list[bytes]) -> Iterator[bytes]:
    for text in texts:
        yield mark + text.removesuffix(b"\n")
        if not text.endswith(b"\n"):
            yield rb"\ No newline at end of file"
