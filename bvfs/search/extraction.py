"""The text that a file holds. Its bytes alone decide, so equal files are read once."""

import re
from enum import StrEnum
from typing import NamedTuple

from bvfs.model import limits
from bvfs.model.decoding import decode, encoding_of, text_of
from bvfs.model.units import format_size
from bvfs.search.confinement import ConfinedChild, CutShort

HEAD_BYTES = 32 * limits.KIB
BINARY = "binary"
_HTML = re.compile(
    r"\s*+(?:(?><\?xml.*?>|<!--.*?-->)\s*+)*+"
    r"<(?:!doctype html|html|head|body|meta|title|script|style|div|table|h[1-6]|p|ul)[\s>]",
    re.IGNORECASE | re.DOTALL,
)


class Format(StrEnum):
    PLAIN = "text"
    PDF = "PDF"
    DOCX = "DOCX"
    HTML = "HTML"


class Extract(NamedTuple):
    text: str
    format: Format


class Unreadable(Exception):
    """A file has no text to give. The message says why, in a few words."""


def check_readable(head: bytes, size: int) -> None:
    """Raises Unreadable if a file's first `HEAD_BYTES`, or its size, rule it out."""
    packaged = packaging(head) is not None
    if not packaged and encoding_of(head) is None:
        raise Unreadable(BINARY)
    limit = limits.INDEXED_DOCUMENT_BYTES if packaged else limits.INDEXED_TEXT_BYTES
    if size > limit:
        raise Unreadable(f"larger than {format_size(limit)}")


def packaging(head: bytes) -> Format | None:
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"%PDF-"):  # Web servers put these first.
        return Format.PDF
    if head.startswith(b"PK\3\4") and (b"word/" in head or b"[Content_Types].xml" in head):
        return Format.DOCX
    return None


class Extractor:
    """For one thread. Documents are parsed in a process that may crash or be cut short."""

    def __init__(self) -> None:
        self._parser = ConfinedChild("bvfs.search.documents", "The reader of documents")

    def extract(self, data: bytes) -> Extract:
        """Raises Unreadable."""
        check_readable(data[:HEAD_BYTES], len(data))
        if kind := packaging(data[:HEAD_BYTES]):
            return self._parse(kind, data)
        text = text_of(data)
        if _HTML.match(text, 0, HEAD_BYTES):
            return self._parse(Format.HTML, text.encode())
        return Extract(text, Format.PLAIN)

    def _parse(self, kind: Format, data: bytes) -> Extract:
        try:
            complaint, text = self._parser.ask(kind, data)
        except CutShort:
            raise Unreadable(f"{kind} that takes too much time or memory to read") from None
        if complaint:
            raise Unreadable(complaint)
        return Extract(decode(text, "utf-8"), kind)

    def close(self) -> None:
        self._parser.close()
