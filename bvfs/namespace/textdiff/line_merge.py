"""Merging text by line. Lines are bytes, so every encoding and line ending survives."""

from collections.abc import Iterator

from bvfs.namespace.textdiff.lines import Lines, edits, split_lines


def merge_text(base: bytes, ours: bytes, theirs: bytes, label: bytes) -> tuple[bytes, bool]:
    """The merged text, and whether it is free of conflicts. If not, it marks each one."""
    newline = b"\r\n" if b"\r\n" in (ours or theirs) else b"\n"
    merged: Lines = []
    clean = True
    for was, one, two in _stretches(split_lines(base), split_lines(ours), split_lines(theirs)):
        if one == two or was in (one, two):
            merged += two if one == was else one
            continue
        clean = False
        sides = (b"<<<<<<< origin", one), (b"=======", two), (b">>>>>>> " + label, ())
        for marker, lines in sides:
            if merged and not merged[-1].endswith(b"\n"):
                merged.append(newline)
            merged += [marker + newline, *lines]
    return b"".join(merged), clean


def _stretches(base: Lines, ours: Lines, theirs: Lines) -> Iterator[tuple[Lines, Lines, Lines]]:
    """All three texts, cut alike. Edits that overlap or touch lie in one stretch."""
    both = [(edit, n) for n, side in enumerate((ours, theirs)) for edit in edits(base, side)]
    starts, end, ahead = [0, 0, 0], 0, [0, 0]  # How many lines each side has gained so far.

    def cut(at: int) -> tuple[Lines, Lines, Lines]:
        (a, b, c), starts[:] = starts, [at, at + ahead[0], at + ahead[1]]
        return base[a : starts[0]], ours[b : starts[1]], theirs[c : starts[2]]

    for edit, side in sorted(both):
        if edit.start > end:
            yield cut(end)
            yield cut(edit.start)
        end, ahead[side] = max(end, edit.end), edit.new_end - edit.end
    yield cut(end)
    yield cut(len(base))
