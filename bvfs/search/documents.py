"""The process that parses PDF, DOCX and HTML for `extraction`, in bounded time and memory.

Its standard input is a socket. A request is a format and the bytes; a reply is a complaint, empty
if there is none, and the text.
"""

import io
import re
import resource
import signal
import zipfile
from collections.abc import Iterator
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from xml.etree.ElementTree import iterparse

import pypdfium2
from selectolax.lexbor import LexborHTMLParser

from bvfs.model import limits
from bvfs.model.units import format_size
from bvfs.search.extraction import BINARY, Format, Unreadable

_DOCX_PART = re.compile(r"word/(document|header|footer|footnotes|endnotes|comments)\d*\.xml")
_DOCX_MARKS = {"p": "\n", "br": "\n", "cr": "\n", "tab": "\t", "ptab": "\t", "noBreakHyphen": "-"}
_BLOCKS = (
    "address, article, aside, blockquote, br, button, caption, dd, div, dt, figcaption, footer, "
    "h1, h2, h3, h4, h5, h6, header, hr, label, li, nav, option, p, pre, section, summary, td, "
    "th, title"
)


def _pdf(data: bytes) -> str:
    with closing(pypdfium2.PdfDocument(data)) as document:
        text = "\n\n".join(page.get_textpage().get_text_range() for page in document)
    if not text.strip():
        raise Unreadable("PDF with no text")
    return re.sub("[\x02\ufffe]", "", text)  # PDFium's marks for a hyphen at the end of a line.


def _docx(data: bytes) -> Iterator[str]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = sorted(filter(_DOCX_PART.fullmatch, archive.namelist()))
        if not parts:
            raise Unreadable(BINARY)
        for part in parts:
            for event, element in iterparse(archive.open(part), ("start", "end")):
                name = element.tag.rpartition("}")[2]  # Strict Open XML has other namespaces.
                if event == "end" or name == "p":  # A text box puts paragraphs in a paragraph.
                    yield (element.text or "") if name == "t" else _DOCX_MARKS.get(name, "")


def _html(data: bytes) -> str:
    page = LexborHTMLParser(data.decode())
    page.strip_tags(["script", "style", "template"])
    for block in page.css(_BLOCKS):  # Only these part words: `<b>W</b>ord` is one.
        block.insert_before("\n")
        block.insert_after("\n")
    return page.root.text() if page.root else ""


_PARSERS = {Format.PDF: _pdf, Format.DOCX: lambda data: "".join(_docx(data)), Format.HTML: _html}


def _reply(kind: Format, data: bytes) -> tuple[str, bytes]:
    try:
        text = _PARSERS[kind](data).strip().encode(errors="replace")
    except Unreadable as error:
        return str(error), b""
    except Exception:  # Each library fails on bad input in its own ways.
        return f"broken or locked {kind}", b""
    if len(text) > limits.INDEXED_TEXT_BYTES:
        return f"{kind} with more than {format_size(limits.INDEXED_TEXT_BYTES)} of text", b""
    return "", text


def _serve(connection: Connection) -> None:
    with suppress(ValueError):  # It is lower already.
        resource.setrlimit(resource.RLIMIT_AS, (limits.PARSING_BYTES, limits.PARSING_BYTES))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    connection.send_bytes(b"")
    while True:
        kind, data = Format(connection.recv_bytes().decode()), connection.recv_bytes()
        # It counts time on a core, so a busy machine fails no document. Its signal is fatal.
        signal.setitimer(signal.ITIMER_PROF, limits.PARSING_SECONDS)
        complaint, text = _reply(kind, data)
        connection.send_bytes(complaint.encode())
        connection.send_bytes(text)


if __name__ == "__main__":
    with suppress(EOFError, ConnectionError):
        _serve(Connection(0))
