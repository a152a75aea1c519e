"""The bit of a text that shows why it matched."""

import re
from bisect import bisect_right
from itertools import islice

from bvfs.search.words import Term, fold

_BEFORE, _LENGTH = 60, 200
_PLACES_TRIED = 50


def snippet(text: str, terms: list[Term]) -> str:
    """One line, from where most terms stand together; from the start if none is there."""
    folded, patterns = fold(text), list(map(_pattern, terms))
    places = [
        match.start()
        for pattern in patterns
        for match in islice(pattern.finditer(folded), _PLACES_TRIED)
    ]

    def terms_near(place: int) -> int:
        return sum(bool(each.search(folded, place, place + _LENGTH - _BEFORE)) for each in patterns)

    if not places:
        return excerpt(text, 0)
    return excerpt(text, _unfolded(text, folded, max(sorted(places), key=terms_near)))


def excerpt(text: str, place: int) -> str:
    """What stands at a place, and before it in its line."""
    line = text.rfind("\n", 0, place) + 1
    start = max(line, place - _BEFORE)
    if start > line:
        start = text.find(" ", start, place) + 1 or start
    words = " ".join(text[start : start + 4 * _LENGTH].split())
    if len(words) > _LENGTH:
        space = words.rfind(" ", _LENGTH - _BEFORE, _LENGTH)
        words = words[: space if space > 0 else _LENGTH] + "…"
    return ("…" if start > line else "") + words


def _pattern(term: Term) -> re.Pattern[str]:
    first, *rest = map(re.escape, term.words)
    # Starting with the word, and only then looking behind it, lets `re` skip through the text.
    words = r"\s+".join([rf"{first}(?<!\S{first})", *rest])
    return re.compile(words if term.is_prefix else rf"{words}(?!\S)")


def _unfolded(text: str, folded: str, place: int) -> int:
    """Where a place in the folded text is in the original. Both have the same lines."""
    if text.isascii():
        return place
    column = place - folded.rfind("\n", 0, place) - 1
    *before, line = text.split("\n")[: folded.count("\n", 0, place) + 1]
    inside = bisect_right(range(len(line)), column, key=lambda end: len(fold(line[:end]))) - 1
    return sum(map(len, before)) + len(before) + inside
