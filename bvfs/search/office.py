"""The text of documents, spreadsheets and slides. It is for the parser's process.

DOCX and OpenDocument are read here, because the libraries lose words of them: those under furigana
and beside a header's tabs in DOCX, and in OpenDocument the headers and the word before a comment.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast
from xml.etree.ElementTree import XMLParser, iterparse

from office_oxide import Document
from olefile import OleFileIO

from bvfs.search.extraction import BINARY, COMPOUND_FILE, Extract, Format, Unreadable
from bvfs.search.mail import outlook_text

if TYPE_CHECKING:
    from office_oxide._native import FormatName

_BY_FOLDER = {"xl": Format.XLSX, "ppt": Format.PPTX}
_BY_STREAM = {
    "WordDocument": Format.DOC,
    "Workbook": Format.XLS,
    "Book": Format.XLS,
    "PowerPoint Document": Format.PPT,
}
_DOCX_PART = re.compile(r"word/(document|header|footer|footnotes|endnotes|comments)\d*\.xml")
_DOCX_MARKS = {"p": "\n", "br": "\n", "cr": "\n", "tab": "\t", "ptab": "\t", "noBreakHyphen": "-"}
_ODF_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_ODF_PARAGRAPHS = {f"{_ODF_TEXT}p", f"{_ODF_TEXT}h"}
_ODF_APART = {_ODF_TEXT + name for name in ("note", "ruby-text", "page-number")}
_ODF_GAPS = {f"{_ODF_TEXT}s": " ", f"{_ODF_TEXT}tab": "\t", f"{_ODF_TEXT}line-break": "\n"}


def office_text(data: bytes, attached: list[bytes]) -> Extract:
    """Outlook's mail comes in the same container. Its files are added to `attached`."""
    if data.startswith(COMPOUND_FILE):
        with OleFileIO(io.BytesIO(data)) as file:
            if file.exists("__properties_version1.0"):
                return Extract(outlook_text(file, attached), Format.MAIL)
            if file.exists("EncryptedPackage"):
                raise Unreadable(f"broken or locked {Format.OFFICE}")
            kinds = [kind for stream, kind in _BY_STREAM.items() if file.exists(stream)]
    else:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if {"content.xml", "mimetype"} <= (names := set(archive.namelist())):
                return Extract(_open_document(archive), Format.ODF)
            if parts := sorted(filter(_DOCX_PART.fullmatch, names)):
                return Extract("".join(_docx(archive, parts)), Format.DOCX)
        folders = {name.partition("/")[0] for name in names if "[Content_Types].xml" in names}
        kinds = [kind for folder, kind in _BY_FOLDER.items() if folder in folders]
    if not kinds:
        raise Unreadable(BINARY)
    document = Document.from_bytes(data, cast("FormatName", kinds[0].lower()))
    return Extract(document.plain_text(), kinds[0])


def _docx(archive: zipfile.ZipFile, parts: list[str]) -> Iterator[str]:
    for part in parts:
        for event, element in iterparse(archive.open(part), ("start", "end")):
            name = element.tag.rpartition("}")[2]  # Strict Open XML has other namespaces.
            if event == "end" or name == "p":  # A text box puts paragraphs in a paragraph.
                yield (element.text or "") if name == "t" else _DOCX_MARKS.get(name, "")


def _open_document(archive: zipfile.ZipFile) -> str:
    names, paragraphs = archive.namelist(), _OpenParagraphs()
    parts = ["content.xml", *(name for name in names if name.endswith("/content.xml"))]  # Charts.
    if "styles.xml" in names and b"presentation" not in archive.read("mimetype"):
        parts.append("styles.xml")  # It has headers and footers, but for slides only prompts.
    for part in parts:
        parser = XMLParser(target=paragraphs)
        with archive.open(part) as xml:
            while piece := xml.read(1 << 20):
                parser.feed(piece)
        parser.close()
    return "\n".join(paragraphs.texts)


class _OpenParagraphs:
    """Gathers OpenDocument's paragraphs. One inside another, such as a note, is taken apart."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._open: list[list[str] | None] = [None]  # For each element, where its text goes.
        self._deleted = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self._deleted += tag == f"{_ODF_TEXT}deletion"
        if tag in _ODF_PARAGRAPHS:
            self._open.append([])
        else:
            self.data(_ODF_GAPS.get(tag, ""))
            is_inline = tag.startswith(_ODF_TEXT) and tag not in _ODF_APART
            self._open.append(self._open[-1] if is_inline else None)

    def data(self, text: str) -> None:
        if self._open[-1] is not None and text and not self._deleted:
            self._open[-1].append(text)

    def end(self, tag: str) -> None:
        self._deleted -= tag == f"{_ODF_TEXT}deletion"
        if (pieces := self._open.pop()) and tag in _ODF_PARAGRAPHS:
            self.texts.append("".join(pieces))
