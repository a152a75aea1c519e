"""Merging text by line. Lines are bytes, so every encoding and line ending survives."""

from typing import Any

from merge3 import Merge3

from bvfs.namespace.textdiff.lines import LineMatcher, split_lines


def merge_text(base: bytes, ours: bytes, theirs: bytes, label: bytes) -> tuple[bytes, bool]:
    """The merged text, and whether it is free of conflicts. If not, it marks each one."""
    newline = b"\r\n" if b"\r\n" in (ours or theirs) else b"\n"
    merged: list[bytes] = []
    clean = True
    texts = split_lines(base), split_lines(ours), split_lines(theirs)
    matcher: Any = LineMatcher
    for group in Merge3(*texts, sequence_matcher=matcher).merge_groups():
        if group[0] != "conflict":
            merged += group[1]
            continue
        clean = False
        sides = (b"<<<<<<< origin", group[2]), (b"=======", group[3]), (b">>>>>>> " + label, ())
        for marker, lines in sides:
            if merged and not merged[-1].endswith(b"\n"):
                merged.append(newline)
            merged += [marker + newline, *lines]
    return b"".join(merged), clean
