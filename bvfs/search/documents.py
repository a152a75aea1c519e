"""The process that parses PDF, DOCX and HTML for `extraction`, in bounded time and memory."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from xml.etree.ElementTree import iterparse

import pypdfium2
from selectolax.lexbor import LexborHTMLParser

from bvfs.model import limits
from bvfs.model.units import format_size
from bvfs.search.confinement import serve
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


def _reply(job: str, data: bytes) -> tuple[str, bytes]:
    kind = Format(job)
    try:
        text = _PARSERS[kind](data).strip().encode(errors="replace")
    except Unreadable as error:
        return str(error), b""
    except Exception:  # Each library fails on bad input in its own ways.
        return f"broken or locked {kind}", b""
    if len(text) > limits.INDEXED_TEXT_BYTES:
        return f"{kind} with more than {format_size(limits.INDEXED_TEXT_BYTES)} of text", b""
    return "", text


if __name__ == "__main__":
    serve(_reply, limits.PARSING_SECONDS, limits.PARSING_BYTES)
