"""The text that a file holds. Its bytes alone decide, so equal files are read once."""

import re
from collections import Counter
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

from bvfs.model import limits
from bvfs.model.decoding import decode, encoding_of, text_of
from bvfs.model.units import format_size
from bvfs.search.confinement import ConfinedChild, CutShort

HEAD_BYTES = 32 * limits.KIB
BINARY = "binary"
ALONE = " alone"  # After the format in a job: leave out what is attached.
COMPOUND_FILE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"  # How Office's older formats start.
_OFFICE_PARTS = re.compile(
    rb"\[Content_Types]\.xml|_rels/|docProps/|word/|xl/|ppt/|vnd\.oasis\.opendoc|content\.xml"
)
_HEADER_LINES = re.compile(
    rb"(?:\xef\xbb\xbf|\d+ *\r?\n|From .*\n)?(?:[!-9;-~]+:.*\n(?:[ \t].*\n)*+)++"
)
# A memo may start with `From:` and `To:` too. It takes one of each of these to make a mail.
_SIGNS_OF_MAIL = (
    re.compile(rb"^(?:From|To|Subject):", re.MULTILINE),
    re.compile(rb"(?im)^(?:received|message-id|mime-version|content-type):|=\?\S+\?="),
)
_HTML = re.compile(
    r"\s*+(?:(?><\?xml.*?>|<!--.*?-->)\s*+)*+"
    r"<(?:!doctype html|html|head|body|meta|title|script|style|div|table|h[1-6]|p|ul)[\s>]",
    re.IGNORECASE | re.DOTALL,
)


class Format(StrEnum):
    PLAIN = "text"
    PDF = "PDF"
    HTML = "HTML"
    MAIL = "mail"
    OFFICE = "office file"  # Any of those below, until it has been opened.
    DOCX = "DOCX"
    XLSX = "XLSX"
    PPTX = "PPTX"
    DOC = "DOC"
    XLS = "XLS"
    PPT = "PPT"
    ODF = "OpenDocument"


class Extract(NamedTuple):
    text: str
    format: Format


class Unreadable(Exception):
    """A file has no text to give. The message says why, in a few words."""


def told(reasons: Counter[str]) -> str:
    """Why files are known only by name, and how many for each reason."""
    return ", ".join(f"{reason}: {count:,}" for reason, count in reasons.most_common())


def check_readable(head: bytes, size: int) -> None:
    """Raises Unreadable if a file's first `HEAD_BYTES`, or its size, rule it out."""
    packaged = _parsed_as(head) is not None
    if not packaged and encoding_of(head) is None:
        raise Unreadable(BINARY)
    limit = limits.INDEXED_DOCUMENT_BYTES if packaged else limits.INDEXED_TEXT_BYTES
    if size > limit:
        raise Unreadable(f"larger than {format_size(limit)}")


def packaging(head: bytes) -> Format | None:
    """The format of a document that is no text to read or edit as it is."""
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"%PDF-"):  # Web servers put these first.
        return Format.PDF
    is_package = head.startswith(b"PK\3\4") and _OFFICE_PARTS.search(head)
    return Format.OFFICE if is_package or head.startswith(COMPOUND_FILE) else None


def with_line_feeds(mail: bytes) -> bytes:
    """Older mail programs for the Mac end lines with CR alone."""
    return mail if b"\n" in mail[:HEAD_BYTES] else mail.replace(b"\r", b"\n")


def _parsed_as(head: bytes) -> Format | None:
    headers = _HEADER_LINES.match(with_line_feeds(head))
    is_mail = headers and all(sign.search(headers[0]) for sign in _SIGNS_OF_MAIL)
    return Format.MAIL if is_mail else packaging(head)


def extract_with(parse: Callable[[Format, bytes], Extract], data: bytes) -> Extract:
    """All but plain text goes to `parse`. Raises Unreadable."""
    check_readable(data[:HEAD_BYTES], len(data))
    if kind := _parsed_as(data[:HEAD_BYTES]):
        return parse(kind, data)
    text = text_of(data)
    if _HTML.match(text, 0, HEAD_BYTES):
        return parse(Format.HTML, text.encode())
    return Extract(text, Format.PLAIN)


class Extractor:
    """For one thread. Documents are parsed in a process that may crash or be cut short."""

    def __init__(self) -> None:
        self._parser = ConfinedChild("bvfs.search.documents", "The reader of documents")

    def extract(self, data: bytes) -> Extract:
        """Raises Unreadable."""
        return extract_with(self._parse, data)

    def _parse(self, kind: Format, data: bytes) -> Extract:
        try:
            complaint, text = self._ask(kind, data)
        except CutShort:
            raise Unreadable(f"{kind} that takes too much time or memory to read") from None
        if complaint:
            raise Unreadable(complaint)
        exact, _, text = text.partition(b"\n")
        return Extract(decode(text, "utf-8"), Format(exact.decode()))

    def _ask(self, kind: Format, data: bytes) -> tuple[str, bytes]:
        """An attachment that ends the parser must not hide the mail that it came with."""
        try:
            return self._parser.ask(kind, data)
        except CutShort:
            if kind is Format.MAIL or data.startswith(COMPOUND_FILE):
                return self._parser.ask(kind + ALONE, data)
            raise

    def close(self) -> None:
        self._parser.close()
