"""A PDF's pages as pictures, so that nothing in it runs, and its text."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import pypdfium2
from PIL import Image

from bvfs.model.limits import INDEXED_TEXT_BYTES
from bvfs_server.services.files.decoders import Undecodable, pictures

_PAGE_PIXELS = 3_000_000
_THUMBNAIL_PIXELS = 8 * pictures.THUMBNAIL_SIDE**2
_LOCKED = (pypdfium2.raw.FPDF_ERR_PASSWORD, pypdfium2.raw.FPDF_ERR_SECURITY)


def sizes(data: bytes, most: int) -> tuple[int, list[tuple[int, int]]]:
    """The number of pages, and the width and height of the first `most`."""
    with _opened(data) as document:
        first = map(document.get_page_size, range(min(len(document), most)))
        return len(document), [(round(width), round(height)) for width, height in first]


def page(data: bytes, number: int) -> bytes:
    return pictures.encoded(_drawn(data, number, _PAGE_PIXELS))


def thumbnail(data: bytes) -> bytes:
    return pictures.squared(_drawn(data, 1, _THUMBNAIL_PIXELS), down=0)


def text(data: bytes) -> bytes:
    with _opened(data) as document:
        found = "\n\n".join(sheet.get_textpage().get_text_bounded() for sheet in document)
    found = found.replace("\x02", "-\n")  # PDFium's mark for a hyphen at the end of a line.
    found = found.strip() or "This PDF holds no text. It may be a scan."
    if len(encoded := found.encode(errors="replace")) > INDEXED_TEXT_BYTES:
        raise Undecodable("It has too much text to show")
    return encoded


def _drawn(data: bytes, number: int, pixels: int) -> Image.Image:
    with _opened(data) as document:
        if number > len(document):
            raise Undecodable(f"It has no page {number}")
        document.init_forms()  # Or what was filled in would be missing.
        sheet = document[number - 1]
        width, height = sheet.get_size()
        drawn: Image.Image = sheet.render(pictures.scale_for(width, height, pixels)).to_pil()
        return drawn


@contextmanager
def _opened(data: bytes) -> Iterator[pypdfium2.PdfDocument]:
    try:
        document = pypdfium2.PdfDocument(data)
    except pypdfium2.PdfiumError as error:
        if error.err_code in _LOCKED:
            raise Undecodable("It is locked with a password") from None
        raise
    with closing(document):
        yield document
