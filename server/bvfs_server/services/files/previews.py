"""The Files service, for a reader: what a page can show of a file."""

from contextlib import suppress
from dataclasses import dataclass, field
from html import escape

from bvfs.model.decoding import decode, encoding_of
from bvfs.model.limits import KIB
from bvfs.model.text import for_reading, shown
from bvfs.namespace import paths
from bvfs.search.extraction import Format, packaging
from bvfs_server.services.files import browsing
from bvfs_server.services.files.browsing import Download
from bvfs_server.services.files.kinds import PLAYED_TYPES, FileKind, ending_of, kind_of
from bvfs_server.services.files.renditions import NoPreview, made
from bvfs_server.services.server import Server

TEXT_BYTES = 256 * KIB
TEXT_LINES = 10_000
TABLE_ROWS, TABLE_COLUMNS = 1000, 50
PDF_PAGES = 500
_NO_VIEWER = "Files of this kind cannot be shown here"


@dataclass
class Preview:
    kind: FileKind
    why_not: str = ""  # With `lines`, it is why there are only those.
    lines: list[str] = field(default_factory=list)  # As HTML.
    head: bytes = b""  # The first bytes of a text.
    is_whole: bool = True
    html: str = ""  # Of Markdown.
    cells: list[list[str]] = field(default_factory=list)
    sizes: list[tuple[int, int]] = field(default_factory=list)  # Of a picture, or of each page.
    pages: int = 1


def of(server: Server, found: Download) -> Preview:
    preview = Preview(kind_of(found.path))
    try:
        _fill(preview, server, found)
    except NoPreview as error:
        preview.why_not = error.cause
    return preview


def _fill(preview: Preview, server: Server, found: Download) -> None:
    if not found.content.size:
        preview.kind = FileKind.TEXT
        return
    if preview.kind.may_be_text:
        head = b"".join(browsing.read(server, found, range(min(TEXT_BYTES, found.content.size))))
        if packaging(head) is not Format.PDF:
            return _fill_text(preview, server, found, head)
        preview.kind = FileKind.PDF
    if preview.kind is FileKind.PDF:
        preview.pages, preview.sizes = made(server, found, ("pdf-sizes", PDF_PAGES))
    elif preview.kind is FileKind.PICTURE:
        width, height, preview.pages, *_ = made(server, found, ("picture",))
        preview.sizes = [(width, height)]
    elif preview.kind is FileKind.PACKED:
        raise NoPreview(_NO_VIEWER)
    elif ending_of(found.path) not in PLAYED_TYPES:
        raise NoPreview("Browsers do not play this format")


def _fill_text(preview: Preview, server: Server, found: Download, head: bytes) -> None:
    if not (encoding := encoding_of(head)):
        raise NoPreview(_NO_VIEWER if preview.kind is FileKind.UNKNOWN else "It is not text")
    preview.head = head
    lines = for_reading(decode(head, encoding)).removesuffix("\n").split("\n")
    is_cut = len(head) < found.content.size
    preview.is_whole = not is_cut and len(lines) <= TEXT_LINES
    if is_cut and len(lines) > 1:
        lines.pop()  # It is half a line.
    preview.lines = [escape(line) for line in lines[:TEXT_LINES]]
    text = "\n".join(lines[:TEXT_LINES]) + "\n"
    if preview.kind is FileKind.MARKDOWN:
        preview.html = made(server, found, ("markdown",), text)
    elif preview.kind is FileKind.TABLE:
        cells = made(server, found, ("table", TABLE_ROWS + 1, TABLE_COLUMNS + 1), text)
        preview.cells = [row[:TABLE_COLUMNS] for row in cells[:TABLE_ROWS]]
        preview.is_whole &= preview.cells == cells
    if preview.kind in (FileKind.CODE, FileKind.MARKDOWN, FileKind.DRAWING):
        ending, name = ending_of(found.path), shown(paths.split(found.path)[1])
        names = [name, f"a.{'xml' if preview.kind is FileKind.DRAWING else ending}"]
        with suppress(NoPreview):  # It can be read without colours.
            preview.lines = made(server, found, ("code", *names), text)
