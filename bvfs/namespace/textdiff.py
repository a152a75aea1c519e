"""Comparing and merging texts by line. Lines are bytes, so every encoding and line end survives.

Lines that occur once in both texts are anchors, and what lies between two anchors is aligned by
the fewest edits. Aligning all of a long file would take minutes. Anchors alone would take all
between two edits for changed where every line repeats, as in many a JSON file.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator
from io import BytesIO
from itertools import chain, compress, repeat
from typing import NamedTuple

Lines = list[bytes]
_MOST_PAIRS = 1 << 32  # Aligning a stretch takes time with the product of its two lengths.
_CONTEXT = 3


class LineEdit(NamedTuple):
    """`old[start:end]` became `new[new_start:new_end]`."""

    start: int
    end: int
    new_start: int
    new_end: int


def split_lines(text: bytes) -> Lines:
    return BytesIO(text).readlines()  # Unlike splitlines, it ends a line only at a line feed.


def edits(old: Lines, new: Lines) -> list[LineEdit]:
    """In order, with at least one unchanged line between two of them."""
    found: list[LineEdit] = []
    start = new_start = 0
    for end, new_end in chain(_anchors(old, new), [(len(old), len(new))]):
        if start != end or new_start != new_end:
            found += _aligned(old, new, LineEdit(start, end, new_start, new_end))
        start, new_start = end + 1, new_end + 1
    return _settled(old, new, found)


def _anchors(old: Lines, new: Lines) -> Iterable[tuple[int, int]]:
    """The places of the most lines that each text has once, and both in the same order."""
    place_of = dict(zip(new, range(len(new)), strict=True))
    for text, distinct in (new, len(place_of)), (old, len(set(old))):
        if distinct < len(text):
            place_of.update({line: -1 for line, times in Counter(text).items() if times > 1})
    found = list(map(place_of.get, old, repeat(-1)))
    old_places = [at for at, place in enumerate(found) if place >= 0]
    places = [place for place in found if place >= 0]
    pairs = zip(old_places, places, strict=True)
    return pairs if places == sorted(places) else compress(pairs, _longest_rise(places))


def _longest_rise(numbers: list[int]) -> list[bool]:
    """For each number, whether it belongs to the longest rising sequence among them."""
    ends: list[int] = []  # For each length, the lowest number that ends a sequence so long.
    lengths = []
    for number in numbers:
        lengths.append(length := bisect_left(ends, number))
        ends[length : length + 1] = [number]
    belongs, wanted = [], len(ends) - 1
    for length in reversed(lengths):
        belongs.append(length == wanted)
        wanted -= length == wanted
    return belongs[::-1]


def _aligned(old: Lines, new: Lines, stretch: LineEdit) -> Iterator[LineEdit]:
    start, end, new_start, new_end = stretch
    while start < end and new_start < new_end and old[start] == new[new_start]:
        start, new_start = start + 1, new_start + 1
    while start < end and new_start < new_end and old[end - 1] == new[new_end - 1]:
        end, new_end = end - 1, new_end - 1
    before, after = old[start:end], new[new_start:new_end]
    if len(before) * len(after) > _MOST_PAIRS or set(before).isdisjoint(after):
        if before or after:
            yield LineEdit(start, end, new_start, new_end)
        return
    from rapidfuzz.distance import Levenshtein  # Slow to import, and seldom needed.

    # It would take lines whose hashes are equal for equal.
    numbers: dict[bytes, int] = {}
    one, two = ([numbers.setdefault(x, len(numbers)) for x in text] for text in (before, after))
    for kind, a, b, c, d in Levenshtein.opcodes(one, two, score_hint=1).as_list():
        if kind != "equal":
            yield LineEdit(start + a, start + b, new_start + c, new_start + d)


def _settled(old: Lines, new: Lines, found: list[LineEdit]) -> list[LineEdit]:
    """Among equal lines, an addition or a deletion fits in several places. It joins a neighbouring
    edit, or else takes the last place, so that two sides which make it agree on where it is.
    """
    settled: list[LineEdit] = []
    for edit, limit in zip(found, [*(each.start for each in found[1:]), len(old)], strict=False):
        if settled and _reaches(old, new, edit, gap := edit.start - settled[-1].end):
            last = settled.pop()
            edit = LineEdit(last.start, edit.end - gap, last.new_start, edit.new_end - gap)
        if one_sided := _one_sided(old, new, edit):
            text, first, after = one_sided
            step = 0
            while edit.end + step < limit and text[first + step] == text[after + step]:
                step += 1
            edit = LineEdit(*(place + step for place in edit))
        settled.append(edit)
    return settled


def _reaches(old: Lines, new: Lines, edit: LineEdit, gap: int) -> bool:
    """Whether it could as well lie this many lines earlier."""
    if not (one_sided := _one_sided(old, new, edit)):
        return not gap
    text, first, after = one_sided
    return all(text[first - back] == text[after - back] for back in range(1, gap + 1))


def _one_sided(old: Lines, new: Lines, edit: LineEdit) -> tuple[Lines, int, int] | None:
    """For an edit that only adds or only deletes, the text that has those lines, and where."""
    if edit.start == edit.end:
        return new, edit.new_start, edit.new_end
    return (old, edit.start, edit.end) if edit.new_start == edit.new_end else None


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


def merge_text(
    base: bytes, ours: bytes, theirs: bytes, label: bytes, our_label: bytes = b"origin"
) -> tuple[bytes, bool]:
    """The merged text, and whether it is free of conflicts. If not, it marks each one."""
    newline = b"\r\n" if b"\r\n" in (ours or theirs) else b"\n"
    merged: Lines = []
    clean = True
    for was, one, two in _stretches(split_lines(base), split_lines(ours), split_lines(theirs)):
        if one == two or was in (one, two):
            merged += two if one == was else one
            continue
        clean = False
        sides = (b"<<<<<<< " + our_label, one), (b"=======", two), (b">>>>>>> " + label, ())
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
