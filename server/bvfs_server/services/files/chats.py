"""Chats: the files `chats/ID.md` of a folder."""

import errno
import time
from contextlib import suppress

from bvfs.content import manifest
from bvfs.content.manifest import Run
from bvfs.model.errors import PlainError
from bvfs.model.ids import NOW
from bvfs.model.limits import KIB
from bvfs.model.records import Content
from bvfs.namespace.labels import chats
from bvfs.namespace.labels.chats import Message
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.files.edits import Expect, IncomingFile, Unexpected
from bvfs_server.services.files.intake import TakenBytes
from bvfs_server.services.pages import ListPage, page_of, page_start
from bvfs_server.services.server import CODING, Server
from bvfs_server.services.sharing.access import Ref, Right, locate

_TRIES = 50
_MERGED_BYTES = 128 * KIB


def every(server: Server, caller: Caller, folder: Ref) -> list[tuple[str, TreeItem]]:
    with server.pool.reading(caller.tenant) as rows:
        top = locate(rows, caller, Right.VIEW, folder).path
        found = chats.every(rows, top, NOW)
        return [(chat, TreeItem(chats.path_of(top, chat), node)) for chat, node in found]


def messages(
    server: Server, caller: Caller, folder: Ref, chat: str, cursor: str, limit: int
) -> ListPage[Message]:
    """Oldest first."""
    after = int.from_bytes(page_start(cursor, limit))
    with server.pool.reading(caller.tenant) as rows:
        place = locate(rows, caller, Right.VIEW, _file(folder, chat))
        chats.require_chat(place.path, place.require())
        pieces = server.reader_of(caller.tenant, rows).stream(rows.content(place.require()))
        found = list(enumerate(chats.parse(b"".join(pieces)), 1))[after:]
    return page_of([(number.to_bytes(8), each) for number, each in found], limit)


def append(
    server: Server, caller: Caller, folder: Ref, chat: str, role: str, text: str, data: str | None
) -> Message:
    """It reads the store outside the tenant's lock, so it starts over if another comes first."""
    for _ in range(_TRIES):
        message = chats.compose(role, caller.email, time.time_ns(), text, data)
        with suppress(Unexpected):
            _append(server, caller, _file(folder, chat), chat, chats.render(message))
            return message
    raise PlainError(errno.EAGAIN, "Too many are writing to the chat at once", "Try again")


def _append(server: Server, caller: Caller, ref: Ref, chat: str, data: bytes) -> None:
    runs: list[Run] = []
    with server.pool.reading(caller.tenant) as rows:
        place, reader = locate(rows, caller, Right.EDIT, ref), server.reader_of(caller.tenant, rows)
        if place.node:
            chats.require_chat(place.path, place.node, len(data))
            expect = Expect(if_match=TreeItem(place.path, place.node).etag)
            runs += reader.runs(rows.content(place.node))
        else:
            expect, data = Expect(if_none_match="*"), chats.title(chat) + data
        # Like a binary counter: a long chat has few runs, and each byte is stored few times.
        while runs and runs[-1].length <= 2 * len(data) <= _MERGED_BYTES:
            data = bytes(reader.run(runs.pop())) + data
    with IncomingFile(server, caller, ref, expect) as file:
        file.add(data)
        runs += manifest.parse(file.finish().content.manifest).runs
    root, pages = manifest.build(runs, CODING.digest)
    size, allocated = sum(run.length for run in runs), sum(run.length for run in runs if run.chunk)
    file.save(taken=TakenBytes(Content(root, size, allocated, None), [*pages.values()]))


def _file(folder: Ref, chat: str) -> Ref:
    return Ref(folder.node, chats.path_of(folder.path, chat))
