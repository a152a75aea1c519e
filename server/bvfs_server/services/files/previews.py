"""The Files service, for a reader: the start of a file's text, and how two versions differ."""

from itertools import islice
from typing import NamedTuple

from bvfs.model.decoding import decode, encoding_of
from bvfs.model.limits import KIB, MIB
from bvfs.model.units import format_size
from bvfs.namespace.textdiff import hunks
from bvfs_server.errors import Invalid
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import browsing, history
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref

OPENING_BYTES = 64 * KIB
COMPARED_BYTES = MIB
DIFF_LINES = 5000


class Excerpt(NamedTuple):
    text: str
    is_whole: bool


def opening(server: Server, caller: Caller, ref: Ref) -> Excerpt | None:
    """None for a file that is not text."""
    found = browsing.download(server, caller, ref)
    text = _text(server, found, OPENING_BYTES)
    return None if text is None else Excerpt(text, found.content.size <= OPENING_BYTES)


def diff(server: Server, caller: Caller, ref: Ref, old: int, new: int) -> Excerpt:
    """The hunks of a unified diff between two versions, whatever their encodings."""
    texts = []
    for number in (old, new):
        found = history.download(server, caller, ref, number)
        if found.content.size > COMPARED_BYTES:
            cause = f"Version {number} is larger than {format_size(COMPARED_BYTES)}"
            raise Invalid(cause, "Compare them with `bvfs diff`")
        if (text := _text(server, found, COMPARED_BYTES)) is None:
            raise Invalid(f"Version {number} is not text", "Download both to compare them")
        texts.append(text.encode())
    lines = list(islice(hunks(*texts), DIFF_LINES + 1))
    return Excerpt(b"\n".join(lines[:DIFF_LINES]).decode(), len(lines) <= DIFF_LINES)


def _text(server: Server, found: browsing.Download, most: int) -> str | None:
    data = b"".join(browsing.read(server, found, range(min(most, found.content.size))))
    encoding = encoding_of(data)
    return encoding and decode(data, encoding)
