"""The process that parses documents for `extraction`, in bounded time and memory."""

import re
from collections.abc import Callable
from contextlib import closing

import pypdfium2

from bvfs.model import limits
from bvfs.model.units import format_size
from bvfs.search.confinement import serve
from bvfs.search.extraction import Extract, Format, Unreadable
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


_PARSERS: dict[str, Callable[[bytes], Extract]] = {
    Format.PDF: _pdf,
    Format.OFFICE: office_text,
    Format.MAIL: lambda data: Extract(mail_text(data), Format.MAIL),
    Format.HTML: lambda data: Extract(html_text(data.decode()), Format.HTML),
}


def _reply(job: str, data: bytes) -> tuple[str, bytes]:
    """The result is the exact format on one line, and then the text."""
    try:
        found = _PARSERS[job](data)
    except Unreadable as error:
        return str(error), b""
    except Exception:  # Each library fails on bad input in its own ways.
        return f"broken or locked {job}", b""
    text = found.text.strip().encode(errors="replace")
    if len(text) > limits.INDEXED_TEXT_BYTES:
        return f"{job} with more than {format_size(limits.INDEXED_TEXT_BYTES)} of text", b""
    return "", f"{found.format}\n".encode() + text


if __name__ == "__main__":
    serve(_reply, limits.PARSING_SECONDS, limits.PARSING_BYTES)
