"""How two texts differ, as the hunks of a unified diff."""

from collections.abc import Iterator

from bvfs.namespace.textdiff.lines import LineMatcher, split_lines

_CONTEXT = 3


def hunks(old: bytes, new: bytes) -> Iterator[bytes]:
    """Line by line, with no line ends."""
    before, after = split_lines(old), split_lines(new)
    for hunk in LineMatcher(None, before, after).get_grouped_opcodes(_CONTEXT):
        yield b"@@ -%s +%s @@" % (_span(hunk[0][1], hunk[-1][2]), _span(hunk[0][3], hunk[-1][4]))
        for kind, start, end, new_start, new_end in hunk:
            yield from _marked(b" " if kind == "equal" else b"-", before[start:end])
            if kind != "equal":
                yield from _marked(b"+", after[new_start:new_end])


def _span(start: int, end: int) -> bytes:
    return b"%d" % end if end - start == 1 else b"%d,%d" % (start + (end > start), end - start)


def _marked(mark: bytes, texts: list[bytes]) -> Iterator[bytes]:
    for text in texts:
        yield mark + text.removesuffix(b"\n")
        if not text.endswith(b"\n"):
            yield rb"\ No newline at end of file"
