"""The subject, people, body and attachments of saved mail, for the parser's process."""

import quopri
import re
from collections.abc import Iterator
from contextlib import suppress
from email import message_from_bytes, policy
from email.message import Message
from encodings.aliases import aliases

from olefile import OleFileIO

from bvfs.model.decoding import text_of
from bvfs.search.extraction import HEAD_BYTES, packaging, with_line_feeds
from bvfs.search.markup import html_text

# What mail programs mean by these labels. `email` decodes headers itself, so only this reaches it.
aliases.update(
    gb2312="gb18030",
    gbk="gb18030",
    iso_8859_8_i="iso8859_8",
    ks_c_5601_1987="cp949",
    shift_jis="cp932",
    windows_874="cp874",
)
_VAGUE_CHARSETS = ("us-ascii", "iso-8859-1")  # They are also put on UTF-8 and Windows-1252.
_HEADERS = ("subject", "from", "sender", "reply-to", "to", "cc", "bcc", "date")
# A byte order mark, the length that Apple Mail puts first, or the line before each mail of an mbox.
_SEPARATOR = re.compile(
    rb"\A(?:\xef\xbb\xbf|\d+ *\r?\n)|^From \S* +\w{3} \w{3} +\d+ \d\d:\d\d.*\n", re.MULTILINE
)
_TRANSFER = "content-transfer-encoding"
_PADDED_BREAK = re.compile(rb"=[ \t]+(?=\r?\n)")  # Relays add such spaces, and `email` keeps them.
# Of Outlook: the subject, the sender, recipients, an attachment's name, and the body.
_PROPERTY = re.compile("__substg1.0_(0037|0C1A|5D01|3001|39FE|3707|1000|1013)(001F|001E|0102)")
_ATTACHED_FILE = "__substg1.0_37010102"


def mail_text(data: bytes, attached: list[bytes]) -> str:
    """Of one message, or of all in an mbox. Attached files are added to `attached`."""
    messages = map(message_from_bytes, _SEPARATOR.split(with_line_feeds(data)))
    parts = (part for each in messages for part in each.walk())
    return "\n".join(text for part in parts for text in _texts(part, attached))


def _texts(part: Message, attached: list[bytes]) -> Iterator[str]:
    headers = Message()  # `part` itself would spoil those that are not ASCII.
    for name, raw in part.raw_items():
        value = raw if raw.isascii() else text_of(raw.encode(errors="surrogateescape"))
        headers[name] = value
        if name.lower() in _HEADERS:
            yield f"{name}: {_header(value)}"
    with suppress(ValueError):  # The name of its charset may be garbage.
        yield _header(headers.get_filename(""))
    is_text = part.get_content_maintype() in ("text", "multipart")  # One that lacks its boundary.
    if not isinstance(body := _body(part), bytes):
        return
    if not is_text or packaging(body[:HEAD_BYTES]):  # A part with no type counts as text.
        return attached.append(body)
    text = _decoded(body, part.get_content_charset())
    text = html_text(text) if part.get_content_subtype() == "html" else text
    if part.get_content_disposition() == "attachment":
        return attached.append(text.encode(errors="replace"))
    yield text


def _body(part: Message) -> object:
    transfer = str(part[_TRANSFER]).strip().lower()
    del part[_TRANSFER]
    if transfer == "quoted-printable" and isinstance(raw := part.get_payload(decode=True), bytes):
        return quopri.decodestring(_PADDED_BREAK.sub(b"=", raw))
    part[_TRANSFER] = transfer
    # The standard forbids this, so `email` takes the base64 for the attached message's text.
    if (transfer, part.get_content_type()) == ("base64", "message/rfc822"):
        inner = part.get_payload(0)
        if isinstance(inner, Message) and not inner.keys():
            part.set_payload(inner.get_payload())
    return part.get_payload(decode=True)


def _header(value: str) -> str:
    """It is read as free text, since the parser of addresses fails on what programs do write."""
    return str(policy.default.header_factory("subject", " ".join(value.split())))


def _decoded(body: bytes, charset: str | None) -> str:
    if charset and charset not in _VAGUE_CHARSETS:
        with suppress(LookupError, ValueError):
            return body.decode(charset)
    return text_of(body)


def outlook_text(file: "OleFileIO[str]", attached: list[bytes]) -> str:
    """Of a `.msg`, with the messages that are attached to it. Files are added to `attached`."""
    texts = []
    for path in sorted(file.listdir()):
        if path[-1] == _ATTACHED_FILE:
            attached.append(file.openstream(path).read())
        elif found := _PROPERTY.fullmatch(path[-1]):
            data = file.openstream(path).read()
            text = data.decode("utf-16-le", "replace") if found[2] == "001F" else text_of(data)
            texts.append(html_text(text) if found[1] == "1013" else text)
    return "\n".join(texts)
