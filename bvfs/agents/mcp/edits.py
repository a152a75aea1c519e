"""Replacing a piece of text, so that a file keeps its encoding and each line the end that it had.

The encoding is known or given, and never guessed.
"""

import codecs
import errno
import re
from collections.abc import Iterator
from contextlib import suppress
from difflib import SequenceMatcher
from functools import cache
from typing import NamedTuple

from bvfs.model.decoding import encoding_of
from bvfs.model.errors import BvfsError
from bvfs.model.limits import KIB
from bvfs.model.text import shown
from bvfs.search.extraction import HEAD_BYTES, packaging

MARK = "\ufeff"
_MARKED = ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")  # UTF-32 starts alike.
_DECLARATION = re.compile(rb"(?:coding|charset)\s*[=:]\s*[\"']?([\w.-]+)", re.IGNORECASE)
_SHIFT = b"\x1b$"  # In ISO 2022, the ASCII bytes after it stand for other characters.
GIVE_ENCODING = "Give the file's `encoding`, such as cp1252 or shift_jis"
# In Shift JIS, GBK and Big5, a character's later bytes may look like these.
_MAY_BE_HALF = re.compile(r"[\udc81-\udcfe][0-9@-~]")


class DecodedText(NamedTuple):
    """Where `encoding` is None, each byte beyond ASCII is a lone surrogate."""

    mark: bytes
    body: str
    encoding: str | None

    def encode(self, text: str) -> bytes:
        """Refuses what would not be read back as it is."""
        with suppress(UnicodeError):
            data = text.encode(self.encoding or "ascii")
            if data.decode(self.encoding or "ascii") == text:
                return data
        if self.encoding is None:
            cause = "The file is not known to be UTF-8, and the edit holds more than ASCII"
            raise BvfsError(errno.EILSEQ, cause, GIVE_ENCODING)
        cause = f"The edit holds a character that {self.encoding} lacks"
        raise BvfsError(errno.EILSEQ, cause, "Spell it another way")

    def saved(self, body: str) -> bytes:
        return self.mark + body.encode(self.encoding or "ascii", "surrogateescape")


def checked(encoding: str) -> str:
    with suppress(LookupError, ValueError):
        if "a\r\n".encode(encoding) == b"a\r\n":
            return encoding
    cause = f"'{shown(encoding)}' names no encoding that is based on ASCII"
    raise BvfsError(errno.EINVAL, cause, "Give one such as cp1252, or leave `encoding` out")


def opened(data: bytes, given: str | None) -> DecodedText:
    """Raises unless saving the text gives these bytes again."""
    text = _decoded(data, given and checked(given))
    if text is None:
        cause = "The file is binary, a document, or UTF-16 with no byte-order mark"
        raise BvfsError(errno.EILSEQ, cause, "Change it with a program that knows its format")
    return text


def _decoded(data: bytes, given: str | None) -> DecodedText | None:
    for encoding in _MARKED:
        if data.startswith(mark := MARK.encode(encoding)):
            return _exactly(data, mark, encoding) or (
                _unknown(data, mark) if len(mark) == 3 else None
            )
    head = data[:HEAD_BYTES]
    if packaging(head) or (b"\0" in head and encoding_of(head) != "utf-8"):
        return None
    if not data.isascii() and (text := _exactly(data, b"", "utf-8")):
        return text
    if given:
        if text := _exactly(data, b"", given):
            return text
        raise BvfsError(errno.EILSEQ, f"The file is not in {shown(given)}", GIVE_ENCODING)
    if _SHIFT in data:
        raise BvfsError(errno.EILSEQ, "The file shifts between character sets", GIVE_ENCODING)
    is_plain = data.isascii() and not _declares_another(data)
    return DecodedText(b"", data.decode(), "utf-8") if is_plain else _unknown(data)


def _exactly(data: bytes, mark: bytes, encoding: str) -> DecodedText | None:
    with suppress(UnicodeError):
        text = DecodedText(mark, data[len(mark) :].decode(encoding), encoding)
        if text.saved(text.body) == data:
            return text
    return None


def _unknown(data: bytes, mark: bytes = b"") -> DecodedText:
    return DecodedText(mark, data[len(mark) :].decode("ascii", "surrogateescape"), None)


def _declares_another(data: bytes) -> bool:
    """As XML, HTML and Python do near their start."""
    found = _DECLARATION.search(data, 0, KIB)
    with suppress(LookupError):
        return found is not None and codecs.lookup(found[1].decode()).name != "utf-8"
    return False


class Edit:
    """A line end in `old` or `new` stands for whichever the file has there."""

    def __init__(self, text: DecodedText, old: str, new: str) -> None:
        self._text, body, before, after = text, text.body, "", ""
        differ = old != new
        if text.mark and old.startswith(MARK):
            before, old, new = r"\A", old[1:], new.removeprefix(MARK)
        # Beside line feeds, a carriage return on its own is a character like any other.
        only_returns = "\r" in body and "\n" not in body
        self._end = re.compile(r"(\r\n|\r|\n)" if only_returns else r"(\r?\n)")
        if old.endswith("\r") and not only_returns:
            after, old, new = r"(?=\r)", old[:-1], new.removesuffix("\r")
        old_lines, self._new = self._end.split(old)[::2], self._end.split(new)
        if differ and old_lines == self._new[::2]:
            cause = "`old` and `new` differ only in line ends or a byte-order mark, which stay"
            raise BvfsError(errno.EINVAL, cause, "To convert them, `write` the whole file")
        self._growth = len(text.encode(new)) - len(text.encode(old))
        lines = self._end.pattern.join(map(re.escape, old_lines))
        self._old = re.compile(before + lines + after)
        self.count = sum(1 for _ in self._matches())

    @property
    def growth(self) -> int:
        """About how many bytes the file gains."""
        return self.count * self._growth

    def result(self) -> bytes:
        return self._text.saved("".join(self._pieces()))

    def _matches(self) -> Iterator[re.Match[str]]:
        for match in self._old.finditer(body := self._text.body):
            if (start := match.start()) and _MAY_BE_HALF.match(body, start - 1):
                cause = "`old` may begin inside a character, since the file is not UTF-8"
                raise BvfsError(errno.EILSEQ, cause, GIVE_ENCODING)
            yield match

    def _pieces(self) -> Iterator[str]:
        body, done, replacement = self._text.body, 0, cache(self._replacement)
        ends, reached, end = self._end.finditer(body), -1, ""
        for match in self._matches():
            while reached < match.end() and (found := next(ends, None)):
                reached, end = found.start(), found[0]
            yield body[done : match.start()]
            yield replacement(match[0], end)
            done = match.end()
        yield body[done:]

    def _replacement(self, found: str, last_end: str) -> str:
        """`last_end` is that of the line in which `found` stops, or else the file's last."""
        if not last_end:
            return "".join(self._new)
        parts, new = self._end.split(found), self._new[::2]
        old, ends = parts[::2], [*parts[1::2], last_end]
        if len(set(ends)) == 1:
            return last_end.join(new)
        # A line that is added ends like the one before it.
        taken = [
            ends[max(min(start + step, stop - 1), 0)]
            for _, start, stop, first, last in SequenceMatcher(None, old, new).get_opcodes()
            for step in range(last - first)
        ]
        return "".join(map(str.__add__, new, [*taken[:-1], ""]))
