import codecs
import os
import random
import re
import signal
from contextlib import closing

import pytest

from bvfs.model import limits
from bvfs.search.extraction import Extractor, Unreadable
from bvfs.search.words import fold
from tests.documents import docx, pdf, saved
from tests.mounts import SEED, noise

WESTERN = "Crème brûlée à 5 € — “très” bon\nStraße\n"
JAPANESE = "来週の会議は東京で開かれます。資料を準備してください。\n"
CHINESE = "我们下周在北京开会讨论明年的预算和新的产品计划。\n"


@pytest.fixture(scope="module")
def extractor():
    with closing(Extractor()) as extractor:
        yield extractor


def reason(extractor, data):
    with pytest.raises(Unreadable) as failure:
        extractor.extract(data)
    return str(failure.value)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((WESTERN, name) for name in ("utf-8", "utf-8-sig", "cp1252", "utf-32")),
        *((WESTERN, name) for name in ("utf-16", "utf-16-le", "utf-16-be")),
        *((JAPANESE, name) for name in ("utf-8", "utf-16", "cp932", "euc_jp")),
        *((CHINESE, name) for name in ("utf-8", "gb18030")),
    ],
)
def test_text_is_read_as_it_was_saved(extractor, text, encoding, ending):
    assert extractor.extract(text.replace("\n", ending).encode(encoding)).text == text


def test_a_stray_byte_does_not_spoil_utf8(extractor):
    assert extractor.extract(CHINESE.encode() + b"caf\xe9").text == CHINESE + "café"


@pytest.mark.parametrize("nuls", [1, 4096])
def test_stray_nuls_do_not_make_a_text_binary(extractor, nuls):
    data = WESTERN.encode() + bytes(nuls) + b"after the crash"
    assert extractor.extract(data).text.split() == f"{WESTERN} after the crash".split()
    assert reason(extractor, b"name\0value\0" * 100 + b"\0\0x") == "binary"


def test_a_terminals_colours_are_no_part_of_a_word(extractor):
    assert extractor.extract(b"\x1b[1;31mFAILED\x1b[0m today").text == "FAILED today"


def test_documents_give_their_words_and_no_markup(extractor):
    page = "<!DOCTYPE html><title>Menu</title><style>p{}</style><p><b>C</b>af&eacute;<td>x<br>y"
    for data, words in [
        (pdf("Café menu"), ["Café", "menu"]),
        (docx(document=["Ca", "fé"], footnotes=["menu"]), ["Café", "menu"]),
        (page.encode(), ["Menu", "Caféx", "y"]),
        (codecs.BOM_UTF16_BE + "<p>Café</p><p>menu</p>".encode("utf-16-be"), ["Café", "menu"]),
    ]:
        assert extractor.extract(data).text.split() == words


@pytest.mark.parametrize("start", [b"\r\n", codecs.BOM_UTF8, b"  \n"])
def test_a_pdf_is_read_after_a_blank_start(extractor, start):
    assert extractor.extract(start + pdf("Café menu")).text == "Café menu"


def test_a_docx_in_strict_open_xml_is_read(extractor):
    strict = docx("http://purl.oclc.org/ooxml/wordprocessingml/main", document=["Café menu"])
    assert extractor.extract(strict).text == "Café menu"


@pytest.mark.parametrize(
    ("markup", "words"),
    [
        *((f"<w:{name}/>", ["one", "two"]) for name in ("br", "cr", "tab", "ptab")),
        ("<w:noBreakHyphen/>", ["one-two"]),
        ("<w:softHyphen/><w:delText>gone</w:delText>", ["onetwo"]),
        ("<w:txbxContent><w:p><w:t>box</w:t></w:p></w:txbxContent>", ["one", "box", "two"]),
    ],
)
def test_words_of_a_docx_part_where_a_reader_sees_them_part(extractor, markup, words):
    assert extractor.extract(docx(document=[f"one</w:t>{markup}<w:t>two"])).text.split() == words


WRITTEN = (
    "title split tab line before after footnote endnote comment box link cell two header footer"
)
SLIDES = "title body break cell group hiddenslide"


@pytest.mark.parametrize(
    ("extension", "kind", "places"),
    [
        ("docx", "DOCX", WRITTEN),
        ("doc", "DOC", WRITTEN),
        ("odt", "OpenDocument", WRITTEN),
        ("xlsx", "XLSX", "sheetname header cell hiddenrow hiddensheet comment"),
        ("xls", "XLS", "sheetname cell hiddenrow hiddensheet comment"),
        ("ods", "OpenDocument", "header cell hiddenrow hiddensheet comment"),
        ("pptx", "PPTX", f"{SLIDES} notes chart"),
        ("ppt", "PPT", SLIDES),
        ("odp", "OpenDocument", f"{SLIDES} notes chart"),
    ],
)
def test_office_files_give_the_words_of_every_place(extractor, extension, kind, places):
    text, found = extractor.extract(saved(extension))
    assert found == kind
    assert set(re.findall("(?<![a-z])Q([a-zA-Z]+)", text)) == set(places.split())
    assert "Click to edit" not in text and "<number>" not in text
    if places == WRITTEN:
        assert "cafe 東 京 e mail coop" in " ".join(fold(text).split())
    if "hiddenrow" in places:
        assert {"4711", "12.5", "2024-03-31", "1,234,567.89"} <= set(text.split())


def test_what_has_no_text_says_why(extractor):
    assert reason(extractor, noise(1, 5000)) == "binary"
    assert reason(extractor, bytes(5000)) == "binary"
    assert reason(extractor, docx(styles=["x"])) == "binary"
    assert reason(extractor, pdf("")) == "PDF with no text"
    assert reason(extractor, b"%PDF-1.4 and no more") == "broken or locked PDF"
    assert reason(extractor, docx(document=["x"])[:-30]) == "broken or locked office file"
    assert "larger than 16" in reason(extractor, b"x" * (limits.INDEXED_TEXT_BYTES + 1))
    assert "more than 16" in reason(extractor, docx(document=["x" * 17 * limits.MIB]))


def test_a_parser_that_dies_costs_one_document(extractor):
    extractor.extract(pdf("first"))
    os.kill(extractor._parser.running[0].pid, signal.SIGPROF)
    assert "too much time" in reason(extractor, pdf("second"))
    assert extractor.extract(pdf("third")).text == "third"


def test_damaged_documents_are_read_or_refused(extractor):
    rng, outcomes = random.Random(SEED), set()
    whole = [pdf("words"), docx(document=["words"]), b"<html>words"]
    whole += map(saved, ("xlsx", "xls", "doc", "ods"))
    for _ in range(300):
        data = bytearray(rng.choice(whole))
        for _ in range(rng.randint(1, 4)):
            data[rng.randrange(len(data))] = rng.randrange(256)
        try:
            outcomes.add(type(extractor.extract(bytes(data)).text))
        except Unreadable:
            outcomes.add(Unreadable)
    assert outcomes == {str, Unreadable}
