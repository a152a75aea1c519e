"""Editing a small text in a browser, which knows only Unicode and one kind of line end."""

import re
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from bvfs.agents.mcp.edits import DecodedText, opened
from bvfs.model.decoding import encoding_of
from bvfs.model.errors import BvfsError
from bvfs.model.limits import KIB
from bvfs.model.text import quoted
from bvfs.model.units import format_size
from bvfs_server.errors import Invalid
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing, edits
from bvfs_server.services.files.browsing import Download
from bvfs_server.services.files.kinds import kind_of
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

MOST_BYTES = 128 * KIB  # As a form spells them, they fit a request's body.
_END = re.compile(r"(\r\n|\r|\n)")
_LOST_IN_A_FORM = re.compile(r"[\x00\ud800-\udfff]")
_ELSEWHERE = "Download it, change it, and upload it again"


class Typable(NamedTuple):
    path: bytes
    etag: str
    text: DecodedText


def is_typable(found: Download, head: bytes) -> bool:
    """Whether `begin` would take these bytes. `head` is their start, as a preview has read it."""
    return len(head) == found.content.size <= MOST_BYTES and bool(_decoded(found.path, head))


def begin(server: Server, caller: Caller, ref: Ref) -> Typable:
    edits.rehearse_save(server, caller, ref, edits.ANYTHING)
    found = browsing.download(server, caller, ref)
    if found.content.size > MOST_BYTES:
        raise Invalid(f"A file over {format_size(MOST_BYTES)} cannot be edited here", _ELSEWHERE)
    data = b"".join(browsing.read(server, found))
    if text := _decoded(found.path, data):
        return Typable(found.path, found.etag, text)
    raise Invalid("This file is not plain text, so it cannot be edited here", _ELSEWHERE)


def _decoded(path: bytes, data: bytes) -> DecodedText | None:
    """Saving it gives these bytes again. The writer sees at once if its encoding is misjudged."""
    if kind_of(path).may_be_text and (guess := encoding_of(data)):
        is_unicode = guess.startswith("utf")
        with suppress(BvfsError):
            text = opened(data, None if data.isascii() else "cp1252" if is_unicode else guess)
            return None if _LOST_IN_A_FORM.search(text.body) else text
    return None


def save(server: Server, caller: Caller, ref: Ref, etag: str, typed: str) -> bool:
    """Whether anything changed. Raises `Unexpected` if the file is no longer that of `etag`."""
    now = begin(server, caller, ref)
    if (body := _with_ends_of(now.text.body, typed)) == now.text.body:
        return False
    if now.etag != etag:
        raise edits.Unexpected(now.path)
    data = now.text.mark + _encoded(now.text, body)
    edits.put(server, caller, ref, [data], edits.Expect(if_match=etag))
    return True


def _encoded(text: DecodedText, body: str) -> bytes:
    try:
        return text.encode(body)
    except BvfsError:
        lacking = "".join(char for char in dict.fromkeys(body) if not _has(text, char))
        cause = f"The file's encoding, {text.encoding or 'ASCII'}, has no {quoted(lacking[:20])}"
        raise Invalid(cause, "Spell it another way") from None


def _has(text: DecodedText, char: str) -> bool:
    with suppress(BvfsError):
        return bool(text.encode(char))
    return False


def _with_ends_of(old: str, typed: str) -> str:
    """A line that was there ends as it did, and a new one as most do."""
    parts, new = _END.split(old), _END.split(typed)[::2]
    lines, had = parts[::2], parts[1::2]
    usual = Counter(had or ["\n"]).most_common(1)[0][0]
    ends = [usual] * len(new)
    if len(set(had)) > 1:
        for each in Levenshtein.opcodes(lines, new):
            if each.tag in ("equal", "replace"):
                for at, end in enumerate(had[each.src_start : each.src_end], each.dest_start):
                    ends[at] = end
        for at in range(1, len(new)):
            if (ends[at - 1], new[at], ends[at]) == ("\r", "", "\n"):
                ends[at] = "\r\n"  # Or the two ends would be read as one.
    return "".join(map(str.__add__, new, [*ends[: len(new) - 1], ""]))
