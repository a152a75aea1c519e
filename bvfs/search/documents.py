"""The process that parses documents for `extraction`, in bounded time and memory."""

import re
from contextlib import closing, suppress
from functools import partial

import pypdfium2

from bvfs.model import limits
from bvfs.model.units import format_size
from bvfs.search.confinement import serve
from bvfs.search.extraction import ALONE, Extract, Format, Unreadable, extract_with
from bvfs.search.mail import mail_text
from bvfs.search.markup import html_text
from bvfs.search.office import office_text


def _pdf(data: bytes) -> Extract:
    with closing(pypdfium2.PdfDocument(data)) as document:
        text = "\n\n".join(page.get_textpage().get_text_range() for page in document)
    if not text.strip():
        raise Unreadable("PDF with no text")
    # These are PDFium's marks for a hyphen at the end of a line.
    return Extract(re.sub("[\x02\ufffe]", "", text), Format.PDF)


def _parse(attached: list[bytes], kind: Format, data: bytes) -> Extract:
    """The files that a mail carries are added to `attached`."""
    match kind:
        case Format.PDF:
            return _pdf(data)
        case Format.MAIL:
            return Extract(mail_text(data, attached), kind)
        case Format.HTML:
            return Extract(html_text(data.decode()), kind)
    return office_text(data, attached)


def _attached_text(files: list[bytes], room: int) -> bytes:
    """Of those that can be read, and that fit into `room` bytes."""
    text = bytearray()
    for _ in range(limits.ATTACHMENT_DEPTH):
        inner: list[bytes] = []
        for file in dict.fromkeys(files):  # A thread's mails often carry the same file.
            with suppress(Exception):
                more = _encoded(extract_with(partial(_parse, inner), file))
                if more and len(text) + len(more) < room:
                    text += b"\n" + more
        files = inner
    return bytes(text)


def _encoded(found: Extract) -> bytes:
    return found.text.strip().encode(errors="replace")


def _reply(job: str, data: bytes) -> tuple[str, bytes]:
    """The result is the exact format on one line, and then the text."""
    kind, attached = Format(job.removesuffix(ALONE)), list[bytes]()
    try:
        found = _parse(attached, kind, data)
    except Unreadable as error:
        return str(error), b""
    except Exception:  # Each library fails on bad input in its own ways.
        return f"broken or locked {kind}", b""
    text = _encoded(found)
    if (room := limits.INDEXED_TEXT_BYTES - len(text)) < 0:
        return f"{kind} with more than {format_size(limits.INDEXED_TEXT_BYTES)} of text", b""
    if not job.endswith(ALONE):
        text += _attached_text(attached, room)
    return "", f"{found.format}\n".encode() + text


if __name__ == "__main__":
    serve(_reply, limits.PARSING_SECONDS, limits.PARSING_BYTES)
