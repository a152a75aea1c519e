"""The part of a file that one `read` gives."""

import io
from codecs import getincrementaldecoder
from contextlib import suppress
from itertools import islice

from bvfs.agents.mcp.answers import Answer
from bvfs.content.reader import Reader
from bvfs.model.limits import ANSWER_CHARACTERS
from bvfs.model.records import Content


def excerpt(reader: Reader, content: Content, offset: int, line: int, lines: int | None) -> Answer:
    """Lines count from the byte `offset`. It ends with a line, unless one alone is too long."""
    start, data = _start_of_line(reader, content, offset, line), b""
    for piece in reader.stream(content, start):
        data += piece[: ANSWER_CHARACTERS - len(data)]
        if len(data) == ANSWER_CHARACTERS:
            break
    if b"\0" in data:
        return {"binary": True}
    if start + len(data) < content.size:
        data = data[: data.rfind(b"\n") + 1] or _whole_characters(data)
    data = b"".join(islice(io.BytesIO(data), lines))
    more = {"next_offset": end} if (end := start + len(data)) < content.size else {}
    with suppress(UnicodeDecodeError):
        return {"text": data.decode(), **more}
    return {"text": data.decode(errors="replace"), "not_utf8": True, **more}


def _start_of_line(reader: Reader, content: Content, offset: int, line: int) -> int:
    """It stops short at a NUL byte, which shows that there are no lines to count."""
    to_pass = line - 1
    for piece in map(bytes, reader.stream(content, offset) if to_pass else ()):
        text = piece.partition(b"\0")[0]
        if (ends := text.count(b"\n")) >= to_pass:
            return offset + len(text) - len(text.split(b"\n", to_pass)[-1])
        to_pass, offset = to_pass - ends, offset + len(text)
        if len(text) < len(piece):
            break
    return offset


def _whole_characters(data: bytes) -> bytes:
    decoder = getincrementaldecoder("utf-8")("replace")
    decoder.decode(data)
    return data.removesuffix(decoder.getstate()[0])
