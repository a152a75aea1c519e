"""What counts as the same word in a text and in a query, and the bit of a text that matched."""

import errno
import re
import unicodedata
from bisect import bisect_right
from itertools import chain, islice, pairwise
from typing import NamedTuple

from bvfs.model import limits
from bvfs.model.errors import PlainError

# Latin, Greek and Cyrillic accents, Hebrew and Arabic vowel points, and what is never seen.
_IGNORED = re.compile(
    "[\u0300-\u036f\u0591-\u05bd\u05c1\u05c2\u064b-\u065f\u00ad\u200c\u200d\u2060\ufe00-\ufe0f]"
)
# In these scripts no space ends a word, so each character is one, and a query is a phrase of them.
_UNSPACED = re.compile(
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005-\u30ff\u3400-\u9fff\uac00-\ud7af"
    "\U00020000-\U0003ffff]"
)
_UNDECOMPOSED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "\u0131": "i", "æ": "ae", "œ": "oe"})
# NFKC would make these a part of the word before: a trade mark, and a footnote's number.
_APPENDED = re.compile(r"[™℠]|[¹²³⁰⁴-⁹](?<=[^\W\d]{4}.)")
_BREAK_HINTS = re.compile("[\u00ad\u2060\ufeff]")
_TERM = re.compile(r'["“„]([^"“”]*)["“”](\*?)|([^\s"“”„]+)')
_HYPHEN = re.compile(r"(?<=[^\W\d_])[-\u2010\u2011](?=[^\W\d_])")
_BEFORE, _LENGTH = 60, 200
_PLACES_TRIED = 50


class _Folding(dict[int, str]):
    """A table for `str.translate` that is filled as characters come up."""

    def __missing__(self, code: int) -> str:
        char = chr(code)
        if _UNSPACED.match(char):
            folded = f" {char} " if _is_in_words(char) else " "
        else:
            bare = _IGNORED.sub("", unicodedata.normalize("NFD", char.casefold()))
            kept = (each if _is_in_words(each) or each == "\n" else " " for each in bare)
            folded = "".join(kept).translate(_UNDECOMPOSED)
        self[code] = folded
        return folded


def _is_in_words(char: str) -> bool:
    return unicodedata.category(char)[0] in "LNM"


_FOLDING = _Folding()


def fold(text: str) -> str:
    """The words, without case or accents, between spaces. Line breaks stay."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _APPENDED.sub(r" \g<0>", text))
    return text.translate(_FOLDING)


class Term(NamedTuple):
    """Folded words that must stand together. The last may be only the start of one."""

    words: tuple[str, ...]
    is_prefix: bool
    unhyphenated: tuple[str, ...]

    @property
    def spellings(self) -> list[tuple[str, ...]]:
        """A soft hyphen, or one that ends a PDF's line, parts no word. A reader may type it."""
        return [*dict.fromkeys((self.words, self.unhyphenated))]


def parse_query(query: str) -> list[Term]:
    """Quotes make a phrase, and a final `*` a prefix. All else is text."""
    if len(query) > limits.QUERY_CHARACTERS:
        cause = f"The query is longer than {limits.QUERY_CHARACTERS} characters"
        raise PlainError(errno.E2BIG, cause, "Search for a part of it")
    texts = (phrase + star + word for phrase, star, word in _TERM.findall(query))
    terms = (
        Term(_words(text), text.endswith("*"), _words(_HYPHEN.sub("", text))) for text in texts
    )
    return [term for term in dict.fromkeys(terms) if term.words]


def _words(text: str) -> tuple[str, ...]:
    return tuple(fold(text).split())


def snippet(text: str, terms: list[Term]) -> str:
    """One line, from where most terms stand together; from the start if none is there."""
    folded, patterns = fold(text), _patterns(terms)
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
    words = " ".join(_BREAK_HINTS.sub("", text[start : start + 4 * _LENGTH]).split())
    if len(words) > _LENGTH:
        space = words.rfind(" ", _LENGTH - _BEFORE, _LENGTH)
        words = words[: space if space > 0 else _LENGTH] + "…"
    return ("…" if start > line else "") + words


def marked(line: str, terms: list[Term]) -> list[str]:
    """A short text in pieces, of which every second one is where a term matched."""
    folded, spans = fold(line), list[list[int]]()
    matches = (match.span() for each in _patterns(terms) for match in each.finditer(folded))
    for first, last in sorted(matches):
        start, end = _unfolded(line, folded, first), _unfolded(line, folded, last - 1) + 1
        while end < len(line) and unicodedata.category(line[end])[0] == "M":
            end += 1
        if spans and start <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end])
    return [line[start:end] for start, end in pairwise([0, *chain(*spans), len(line)])]


def _patterns(terms: list[Term]) -> list[re.Pattern[str]]:
    return [_pattern(words, term.is_prefix) for term in terms for words in term.spellings]


def _pattern(spelling: tuple[str, ...], is_prefix: bool) -> re.Pattern[str]:
    first, *rest = map(re.escape, spelling)
    # Starting with the word, and only then looking behind it, lets `re` skip through the text.
    words = r"\s+".join([rf"{first}(?<!\S{first})", *rest])
    return re.compile(words if is_prefix else rf"{words}(?!\S)")


def _unfolded(text: str, folded: str, place: int) -> int:
    """Where a place in the folded text is in the original. Both have the same lines."""
    if text.isascii():
        return place
    column = place - folded.rfind("\n", 0, place) - 1
    *before, line = text.split("\n")[: folded.count("\n", 0, place) + 1]
    inside = bisect_right(range(len(line)), column, key=lambda end: len(fold(line[:end]))) - 1
    return sum(map(len, before)) + len(before) + inside
