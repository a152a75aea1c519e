"""The encoding in which a file is edited. It is known or given, and never guessed."""

import codecs
import errno
import re
from contextlib import suppress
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
