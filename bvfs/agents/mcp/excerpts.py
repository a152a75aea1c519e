"""The part of a file that one `read` gives."""

import io
from codecs import getincrementaldecoder
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from functools import partial
from itertools import islice

from bvfs.agents.mcp.shapes import Answer
from bvfs.content.coding import Bytes
from bvfs.content.reader import Reader
from bvfs.model.limits import ANSWER_CHARACTERS
from bvfs.model.records import Content
from bvfs.search.extraction import (
    BINARY,
    HEAD_BYTES,
    Extractor,
    Unreadable,
    check_readable,
    packaging,
)

_Stream = Callable[[int], Iterable[Bytes]]
"""The bytes from an offset on."""


def excerpt(
    reader: Reader, content: Content, offset: int, line: int, lines: int | None, encoding: str
) -> Answer:
    """Lines count from the byte `offset`. It ends with a line, unless one alone is too long.

    Of a document, or a text in UTF-16, it gives what `search` reads.
    """
    head = b"".join(reader.stream(content, 0, min(content.size, HEAD_BYTES)))
    if b"\0" not in head and not packaging(head):
        return _part(partial(reader.stream, content), content.size, offset, line, lines, encoding)
    try:
        check_readable(head, content.size)
        with closing(Extractor()) as extractor:
            text, kind = extractor.extract(b"".join(reader.stream(content)))
    except Unreadable as reason:
        return {"binary": True} | ({} if str(reason) == BINARY else {"reason": str(reason)})
    data = text.encode(errors="replace")
    part = _part(lambda start: [data[start:]], len(data), offset, line, lines, "utf-8")
    return part | {"converted_from": kind}


def _part(
    stream: _Stream, size: int, offset: int, line: int, lines: int | None, encoding: str
) -> Answer:
    start, data = _start_of_line(stream, offset, line), b""
    for piece in stream(start):
        data += piece[: ANSWER_CHARACTERS - len(data)]
        if len(data) == ANSWER_CHARACTERS:
            break
    if b"\0" in data:
        return {"binary": True}
    if start + len(data) < size:
        data = data[: data.rfind(b"\n") + 1] or _whole_characters(data, encoding)
    data = b"".join(islice(io.BytesIO(data), lines))
    more = {"next_offset": end} if (end := start + len(data)) < size else {}
    with suppress(UnicodeDecodeError):
        return {"text": data.decode(encoding), **more}
    return {"text": data.decode(encoding, "replace"), "not_utf8": True, **more}


def _start_of_line(stream: _Stream, offset: int, line: int) -> int:
    """It stops short at a NUL byte, which shows that there are no lines to count."""
    to_pass = line - 1
    for piece in map(bytes, stream(offset) if to_pass else ()):
        text = piece.partition(b"\0")[0]
        if (ends := text.count(b"\n")) >= to_pass:
            return offset + len(text) - len(text.split(b"\n", to_pass)[-1])
        to_pass, offset = to_pass - ends, offset + len(text)
        if len(text) < len(piece):
            break
    return offset


def _whole_characters(data: bytes, encoding: str) -> bytes:
    decoder = getincrementaldecoder(encoding)("replace")
    decoder.decode(data)
    return data.removesuffix(decoder.getstate()[0])
