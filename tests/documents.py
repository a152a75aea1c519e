"""Small documents, and a way to search that needs no process of its own."""

import gzip
import io
import zipfile
from pathlib import Path

from bvfs.commands.search import searching
from bvfs.control.session import open_session
from bvfs.search.file_tree import Scope

_WORD = "http://schemas.openxmlformats.org/wordprocessingml/2006/main"


def pdf(text):
    page = b"BT /F1 12 Tf 72 720 Td (%s) Tj ET" % text.encode("cp1252")
    objects = [
        b"<</Type/Catalog/Pages 2 0 R>>",
        b"<</Type/Pages/Kids[3 0 R]/Count 1>>",
        b"<</Type/Page/Parent 2 0 R/MediaBox[0 0 612 792]/Contents 4 0 R"
        b"/Resources<</Font<</F1 5 0 R>>>>>>",
        b"<</Length %d>>stream\n%s\nendstream" % (len(page), page),
        b"<</Type/Font/Subtype/Type1/BaseFont/Helvetica/Encoding/WinAnsiEncoding>>",
    ]
    data, table = b"%PDF-1.4\n", b"xref\n0 6\n0000000000 65535 f \n"
    for number, body in enumerate(objects, 1):
        table += b"%010d 00000 n \n" % len(data)
        data += b"%d 0 obj\n%s\nendobj\n" % (number, body)
    return data + table + b"trailer<</Size 6/Root 1 0 R>>\nstartxref\n%d\n%%%%EOF" % len(data)


def docx(namespace=_WORD, **parts):
    """Each part, such as `document` or `footnotes`, is one paragraph of these runs."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, runs in parts.items():
            body = "".join(f"<w:r><w:t>{run}</w:t></w:r>" for run in runs)
            xml = f'<w:{name} xmlns:w="{namespace}"><w:p>{body}</w:p></w:{name}>'
            archive.writestr(f"word/{name}.xml", xml)
    return file.getvalue()


HYPHENATED = {
    "plain": b"a well-known fact",
    "unbroken": "a well\u2011known fact".encode(),
    "typeset": "a well\u2010known fact".encode(),
    "soft": "a well\u00adknown fact".encode(),
    "word": docx(document=["a well</w:t><w:noBreakHyphen/><w:t>known fact"]),
    "line end": pdf("a well-) Tj 0 -14 Td (known fact"),
}


def saved(extension):
    """A file that LibreOffice saved. Each place in it that holds text has a word with a Q."""
    return gzip.decompress((Path(__file__).parent / f"search/saved/{extension}.gz").read_bytes())


async def hits(vault, query, top=b"/", everything=False, **options):
    """Search the vault of a `Driver`."""
    await vault.settle()
    with open_session(vault.vault.folder) as session, searching(session, **options) as searcher:
        return searcher.search(query, Scope(top, everything)).hits


async def found(vault, query, **options):
    return [hit.path for hit in await hits(vault, query, **options)]
