"""Replacing a piece of text, so that each line keeps the end that it had."""

import errno
import re
from collections.abc import Iterator
from difflib import SequenceMatcher
from functools import cache

from bvfs.agents.mcp.encodings import GIVE_ENCODING, MARK, DecodedText
from bvfs.model.errors import BvfsError

# In Shift JIS, GBK and Big5, a character's later bytes may look like these.
_MAY_BE_HALF = re.compile(r"[\udc81-\udcfe][0-9@-~]")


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
