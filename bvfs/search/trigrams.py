"""The trigrams that a file has, and those that it must have to match a pattern.

Only grep decides what matches. Whatever is in doubt here asks for no trigram, and so for a scan.
"""

import re
from collections import deque

from bvfs.model.limits import KIB

BINARY_HEAD = 32 * KIB  # grep looks at this much, at least, before it prints a line.
_GAP = "  "  # With two spaces between words, no trigram depends on their order.
_SPACE = re.compile(r"[ \t\n\r\v\f]+")
_DEEPEST_GROUP = 16
_MOST_TRIGRAMS = 24  # Of one literal. More would narrow no further.
_TOKEN = re.compile(
    r"\[\^?+\]?+(?:\[([:.=]).*?\1\]|[^\]])*+\]"  # A bracket expression.
    r"|\{[0-9]*,?[0-9]*\}|\\.|.",
    re.DOTALL,
)
_LITERAL = re.compile(r"[^\\.\[^$*+?{]|\\[\\.\[\]^$*+?{}()|/-]")


def is_binary(head: bytes) -> bool:
    """Whether `grep -I` prints nothing of a file that starts so."""
    return head.find(0, 0, BINARY_HEAD) >= 0


def document(data: bytes) -> str:
    """A text with the trigrams of these bytes. Each word is in it once, which saves much time."""
    gap = _GAP.encode()
    words = gap + gap.join(set(data.replace(b"\0", b" ").split())) + gap
    return _caseless(words.decode(errors="replace"))


def required(pattern: bytes, *, fixed: bool) -> str | None:
    """An FTS5 query that every matching file satisfies, or None if any file may match."""
    try:
        lines = pattern.decode().split("\n")
        return _any_of([_of_literal(line) if fixed else _of_expression(line) for line in lines])
    except ValueError:
        return None


def _caseless(text: str) -> str:
    # Some locales take the Turkish dotted and dotless letters for cases of `i`.
    return text.casefold().replace("\u0131", "i").replace("\u0307", "")


def _of_literal(literal: str) -> str | None:
    text = _caseless(_SPACE.sub(_GAP, literal))
    found = dict.fromkeys(text[start : start + 3] for start in range(len(text) - 2))
    usable = [each for each in found if each.isprintable() and "\ufffd" not in each]
    return _all_of(['"' + each.replace('"', '""') + '"' for each in usable[:_MOST_TRIGRAMS]])


def _of_expression(expression: str) -> str | None:
    tokens = deque(match[0] for match in _TOKEN.finditer(expression))
    query = _of_alternatives(tokens, 0)
    if tokens:
        raise ValueError("a parenthesis closes nothing")
    return query


def _of_alternatives(tokens: deque[str], depth: int) -> str | None:
    if depth > _DEEPEST_GROUP:
        raise ValueError("groups lie too deep")
    branches = [_of_sequence(tokens, depth)]
    while tokens and tokens[0] == "|":
        tokens.popleft()
        branches.append(_of_sequence(tokens, depth))
    return _any_of(branches)


def _of_sequence(tokens: deque[str], depth: int) -> str | None:
    needs, literal = [], ""
    while tokens and tokens[0] not in ("|", ")"):
        token, group = tokens.popleft(), None
        if token == "(":
            group = _of_alternatives(tokens, depth + 1)
            if not tokens:
                raise ValueError("a group is not closed")
            tokens.popleft()
        repeats = set()
        while tokens and tokens[0][0] in "*+?{":
            repeats.add(tokens.popleft())
        is_needed = repeats <= {"+"}
        is_literal = token != "(" and _LITERAL.fullmatch(token)
        if is_literal and is_needed:
            literal += token[-1]
        if repeats or not is_literal:
            needs += [_of_literal(literal), group if is_needed else None]
            literal = ""
    return _all_of([*needs, _of_literal(literal)])


def _all_of(queries: list[str | None]) -> str | None:
    return " AND ".join(filter(None, queries)) or None


def _any_of(queries: list[str | None]) -> str | None:
    if None in queries:
        return None
    return queries[0] if len(queries) == 1 else f"({' OR '.join(filter(None, queries))})"
