import pytest

from bvfs.agents.fsspec.filesystem import BvfsFileSystem
from bvfs.agents.mcp.edits import Edit, opened
from bvfs.model.errors import BvfsError
from tests.agents.clients import serving
from tests.documents import docx, pdf


def edited(data, old, new, encoding=None):
    return Edit(opened(data, encoding), old, new).result()


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("typed", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", each) for each in ("utf-8", "cp1252", "iso8859-2", "gb18030")]
    + [("\ufeff", f"utf-{each}") for each in ("8", "16-le", "16-be", "32-le", "32-be")],
)
def test_an_edit_keeps_the_encoding_the_mark_and_the_line_ends(mark, encoding, end, typed):
    before, after = (
        (mark + text.replace("\n", end)).encode(encoding)
        for text in ("München\nParis\nRom", "München\nOrléans\nLyon\nRom")
    )
    given = None if encoding.startswith("utf") else encoding
    assert edited(before, "Paris", f"Orléans{typed}Lyon", given) == after
    assert edited(before, "chen\nParis", f"chen{typed}Orléans\nLyon", given) == after


@pytest.mark.parametrize(
    ("before", "old", "new", "after"),
    [
        (b"a\r\nb\nc\r\nd", "a\nb\nc\n", "A\nB\nC\n", b"A\r\nB\nC\r\nd"),
        (b"a\r\nb\nc\r\nd", "a\nb\nc\nd", "a\nx\nb\nc\nd", b"a\r\nx\r\nb\nc\r\nd"),
        (b"a\r\nb\nc\r\nd", "a\r\nb\nc\r\n", "b\nc\n", b"b\nc\r\nd"),
        (b"x\r\nx\nx", "x", "1\n2", b"1\r\n2\r\n1\n2\n1\n2"),
        (b"a\r\nb\n", "a\r", "c", b"c\r\nb\n"),
        (b"a\r\nb\r\n", "\nb", "", b"a\r\n"),
        (b"1%\r2%\n", "1%\r2", "1%\r3", b"1%\r3%\n"),
        (b"a", "a", "a\r\nb", b"a\r\nb"),
        (b"\xef\xbb\xbfa a", "\ufeffa", "b", b"\xef\xbb\xbfb a"),
        (b"\xef\xbb\xbfa \xe9", "\ufeffa", "b", b"\xef\xbb\xbfb \xe9"),
        (b"caf\xe9 a\r\n", " a", " b\nc", b"caf\xe9 b\r\nc\r\n"),
    ],
)
def test_each_line_keeps_its_own_end(before, old, new, after):
    assert edited(before, old, new) == after


def test_a_file_that_is_utf8_stays_so_whatever_is_given():
    assert edited("ü a".encode(), "a", "é", "cp1252") == "ü é".encode()


@pytest.mark.parametrize(
    ("data", "old", "new", "encoding", "told"),
    [
        (b"caf\xe9 a", " a", " é", None, "not known to be UTF-8"),
        (b"caf\xe9 a", "caf\ufffd", "tea", None, "not known to be UTF-8"),
        (b"<?xml encoding='ISO-8859-1'?><b/>", "<b", "<é", None, "not known to be UTF-8"),
        (b"caf\xe9 a", " a", " Ж", "cp1252", "cp1252 lacks"),
        (b"caf\xe9 a", " a", " b", "utf-8", "not in utf-8"),
        (b"a", "a", "b", "base64", "names no encoding"),
        ("表".encode("cp932"), "\\", "/", None, "inside a character"),
        ("表".encode("iso2022_jp"), "I", "J", None, "shifts"),
        ("a text\n".encode("utf-16-le"), "a", "bc", None, "no byte-order mark"),
        (b"\xff\xfea\0b", "a", "b", None, "binary"),
        (pdf("a zebra"), "zebra", "ox", None, "document"),
        (docx(document=["a zebra"]), "word", "ox", None, "document"),
        (b"a\r\n", "\r\n", "\n", None, "only in line ends"),
        (b"a\r\n", "\r", "", None, "only in line ends"),
    ],
    ids=range(14),
)
def test_an_edit_that_could_damage_the_file_is_refused(data, old, new, encoding, told):
    with pytest.raises(BvfsError, match=told):
        edited(data, old, new, encoding)


async def test_an_agent_edits_a_file_in_the_encoding_that_it_names(plain):
    (fs := BvfsFileSystem(plain.vault)).pipe("f", "12 €\r\nParis\r\n".encode("cp1252"))
    async with serving(plain.vault) as agent:
        seen = await agent("read", path="f")
        file = {"path": "f", "hash": seen["hash"]}
        assert "`encoding`" in await agent.refusal("edit", **file, old="Paris", new="Orléans")
        assert "U+FFFD" in await agent.refusal("write", **file, content=seen["text"])
        await agent("edit", **file, old="Paris", new="Orléans", encoding="cp1252")
        assert await agent.text("f", encoding="cp1252") == "12 €\r\nOrléans\r\n"
    assert fs.cat("f") == "12 €\r\nOrléans\r\n".encode("cp1252")
