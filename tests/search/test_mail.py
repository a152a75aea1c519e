import base64
import os
import re
import signal
import struct
from contextlib import closing
from email.message import EmailMessage

import pytest

from bvfs.model import limits
from bvfs.search.extraction import COMPOUND_FILE, Extractor, Unreadable
from tests.documents import docx, pdf, saved

SIMPLE = b"From: a@example.com\nMIME-Version: 1.0\nSubject: %s\n\n%s\n"


@pytest.fixture(scope="module")
def read():
    def read(data, kind="mail"):
        text, found = extractor.extract(data)
        assert found == kind
        return " ".join(text.split())

    with closing(Extractor()) as extractor:
        yield read


def compound(streams):
    """A file in Outlook's container. A stream of 4 KiB needs no table of small sectors."""
    end, free = 0xFFFFFFFE, 0xFFFFFFFF

    def entry(name, kind, right, child, start, size):
        name = f"{name}\0".encode("utf-16-le")
        return struct.pack(
            "<64sHBBIII36xIQ", name, len(name), kind, 1, free, right, child, start, size
        )

    table, folder = [0xFFFFFFFD, 2, end], entry("Root Entry", 5, free, 1, end, 0)
    for number, name in enumerate(streams, 1):
        folder += entry(
            name, 2, number + 1 if number < len(streams) else free, free, len(table), 4096
        )
        table += [*range(len(table) + 1, len(table) + 8), end]
    head = struct.pack("<16x5H10xIII5I", 62, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, end, 0, end, 0)
    sectors = [(COMPOUND_FILE + head + bytes(4)).ljust(512, b"\xff")]
    sectors += struct.pack(f"<{len(table)}I", *table).ljust(512, b"\xff"), folder.ljust(1024, b"\0")
    return b"".join([*sectors, *(data.ljust(4096, b"\0") for data in streams.values())])


@pytest.mark.parametrize("transfer", ["base64", "quoted-printable", "8bit"])
@pytest.mark.parametrize(
    ("text", "label", "codec"),
    [
        ("Crème brûlée für 東京", "utf-8", "utf-8"),
        ("Un cœur à 5 €", "iso-8859-1", "cp1252"),
        ("Crème brûlée", "us-ascii", "utf-8"),
        ("Crème brûlée", "x-unknown", "utf-8"),
        ("Zażółć gęślą", "iso-8859-2", "iso-8859-2"),
        ("Привет из Москвы", "koi8-r", "koi8-r"),
        ("来週の会議", "ISO-2022-JP", "iso-2022-jp"),
        ("朱镕基", "gb2312", "gbk"),
        ("똠방각하", "ks_c_5601-1987", "cp949"),
        ("ภาษาไทย", "windows-874", "cp874"),
        ("שלום", "iso-8859-8-i", "iso-8859-8"),
    ],
)
def test_a_body_is_read_in_any_charset_and_transfer_encoding(read, text, label, codec, transfer):
    message = EmailMessage()
    message["From"] = "a@example.com"
    message.set_content(
        text.encode(codec), "text", "plain", cte=transfer, params={"charset": label}
    )
    assert read(bytes(message)) == f"From: a@example.com {text}"


@pytest.mark.parametrize(
    ("subject", "text"),
    [
        (b"=?utf-8?Q?Cr=C3=A8?=\n =?utf-8?Q?me?= today", "Crème today"),
        (b"=?gb2312?B?%s?=" % base64.b64encode("朱镕基".encode("gbk")), "朱镕基"),
        (b'"=?iso-8859-1?Q?Z=FCrich?=" <<@>', '"Zürich" <<@>'),
        ("Crème brûlée".encode(), "Crème brûlée"),
        ("Crème brûlée".encode("cp1252"), "Crème brûlée"),
    ],
)
def test_headers_are_decoded(read, subject, text):
    assert read(SIMPLE % (subject, b"body")) == f"From: a@example.com Subject: {text} body"


def test_people_html_forwarded_mail_and_attachments_names_count_and_nothing_else(read):
    inner, message = EmailMessage(), EmailMessage()
    inner["Subject"] = "Früher"
    inner.set_content("forwardé", cte="base64")
    message["To"], message["Cc"], message["X-Spam"] = "Büro <b@example.com>", "c@example.com", "no"
    message.set_content("<style>p{}</style><p><b>C</b>af&eacute;</p>", "html", cte="base64")
    message.add_attachment(inner)
    message.add_attachment(bytes(limits.INDEXED_TEXT_BYTES), "image", "png", filename="Küche.png")
    people = "To: Büro <b@example.com> Cc: c@example.com"
    assert read(bytes(message)) == f"{people} Café Subject: Früher forwardé Küche.png"


def carrying(*files, kind="application/octet-stream"):
    message = EmailMessage()
    message["Subject"] = "cover"
    message.set_content("letter")
    for file in files:
        message.add_attachment(file, *kind.split("/"))
    return bytes(message)


def outlook(file):
    return compound({"__properties_version1.0": b"", "__substg1.0_37010102": file})


@pytest.mark.parametrize(
    "kind", ["application/octet-stream", "application/pdf", "text/plain", "message/rfc822"]
)
def test_an_attachment_is_read_by_its_bytes_whatever_its_label(read, kind):
    files = [
        pdf("brûlée"),
        docx(document=["brûlée"]),
        "<html><p><b>br</b>ûlée".encode(),
        "brûlée".encode("utf-16"),
        carrying(pdf("brûlée")),
        outlook(pdf("brûlée")),
    ]
    for file in files:
        assert read(carrying(file, kind=kind)).endswith(" brûlée")
    for extension in "xlsx", "xls", "ods", "pptx", "doc":
        assert "Qcell" in read(carrying(saved(extension), kind=kind))


@pytest.mark.parametrize("ending", [b"\r\n", b"\r", b" \n"])
def test_attachments_are_read_however_lines_end(read, ending):
    data = re.sub(rb"(?<=.)\n" if b" " in ending else rb"\n", ending, carrying(pdf("inside")))
    assert read(data) == "Subject: cover letter inside"


def test_an_attachment_that_cannot_be_read_hides_nothing_else(read):
    half = "x" * (limits.INDEXED_TEXT_BYTES // 2)
    bad = b"%PDF-1.4", pdf(""), docx(document=["x"])[:-30], b"", bytes(99), COMPOUND_FILE
    large = docx(document=[half]), docx(document=[half, "y"])
    found = read(carrying(*bad, *large, pdf("last"), pdf("last")))
    assert found.replace(half, "half") == "Subject: cover letter half last"
    log = carrying(b"x" * (limits.INDEXED_TEXT_BYTES + 1), kind="text/plain")
    assert read(log) == "Subject: cover letter"


def test_mail_in_mail_is_read_to_a_depth(read):
    data = pdf("innermost")
    for depth in range(1, limits.ATTACHMENT_DEPTH + 2):
        data = carrying(data)
        assert ("innermost" in read(data)) == (depth <= limits.ATTACHMENT_DEPTH)


@pytest.mark.parametrize("wrapped", [carrying, outlook])
def test_a_mail_whose_parser_dies_is_read_without_its_attachments(wrapped):
    with closing(Extractor()) as extractor:
        whole = extractor.extract(data := wrapped(pdf("inside"))).text
        os.kill(extractor._parser.running[0].pid, signal.SIGPROF)
        assert f"{extractor.extract(data).text}\ninside" == whole


@pytest.mark.parametrize(
    "start", [b"", b"\xef\xbb\xbf", b"120   \n", b"From - Mon Jan  1 10:00 2024\n"]
)
@pytest.mark.parametrize("ending", [b"\n", b"\r\n", b"\r"])
def test_mail_is_read_as_programs_save_it(read, start, ending):
    data = (start + SIMPLE % (b"=?utf-8?Q?=C3=A9?=", b"From Monday at 10:00")).replace(
        b"\n", ending
    )
    assert read(data) == "From: a@example.com Subject: é From Monday at 10:00"


def test_every_mail_of_an_mbox_is_read(read):
    line = b"From a@example.com Mon Jan  1 10:00:00 2024\n"
    box = b"\n".join(line + SIMPLE % (b"=?utf-8?Q?=C3=A9%d?=" % n, b"body") for n in (1, 2))
    assert read(box) == " ".join(f"From: a@example.com Subject: é{n} body" for n in (1, 2))


@pytest.mark.parametrize(
    "rest",
    [
        b"Content-Transfer-Encoding: quoted-printable\n\nbr=C3=BB= \r\nl=C3=A9e",
        "Content-Type: multipart/mixed; boundary=lost\n\nbrûlée".encode(),
        "Content-Type: text/plain; name=brûlée\n\n".encode(),
        "Content-Disposition: attachment; filename=brûlée\n\n".encode("cp1252"),
    ],
)
def test_mail_that_breaks_the_rules_keeps_its_words(read, rest):
    assert read(b"To: all\nMessage-ID: <1>\n" + rest) == "To: all brûlée"


def test_a_memo_that_starts_like_a_mail_keeps_all_its_words(read):
    assert "Room: 12" in read(b"From: sales\nTo: all\nRoom: 12\n\nMessage-ID: none\n", "text")


def test_an_outlook_message_is_read(read):
    streams = {
        "__properties_version1.0": b"",
        "__substg1.0_0037001F": "Früh 東京".encode("utf-16-le"),
        "__substg1.0_007D001F": "Received: by a relay".encode("utf-16-le"),
        "__substg1.0_0C1A001E": "Büro für Bücher".encode("cp1252"),
        "__substg1.0_10130102": b"<p>Caf&eacute;</p>",
    }
    assert read(compound(streams)) == "Früh 東京 Büro für Bücher Café"


@pytest.mark.parametrize(
    ("stream", "reason"), [("EncryptedPackage", "locked office file"), ("Catalog", "binary")]
)
def test_other_files_in_that_container_say_why_they_have_no_text(read, stream, reason):
    with pytest.raises(Unreadable, match=reason):
        read(compound({stream: b""}))
