"""What the decoders make of a file: in a few confined children, and remembered for a while.

Each function takes a `Download`, so rights are checked before anything is had from a cache.
"""

import atexit
import errno
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from queue import Empty, LifoQueue
from threading import Lock
from typing import Any

import msgpack
from cachetools import TTLCache, cached

from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.limits import KIB, MIB
from bvfs.model.units import format_size
from bvfs.search.confinement import ConfinedChild, CutShort
from bvfs_server.services.files import browsing, decoders
from bvfs_server.services.files.browsing import Download
from bvfs_server.services.server import Server

log = logging.getLogger(__name__)

CHILDREN = 4
SOURCE_BYTES = 64 * MIB
_PATIENCE_SECONDS = 10

Job = tuple[str | int, ...]
"""A decoder's name, and its arguments."""

_made: TTLCache[object, tuple[str, bytes]] = TTLCache(
    128 * MIB, 3600, getsizeof=lambda reply: len(reply[1]) + KIB
)
_lock = Lock()
_idle: LifoQueue[ConfinedChild] = LifoQueue()  # So a quiet server starts only one.
for _ in range(CHILDREN):
    _idle.put(_child := ConfinedChild(decoders.__name__, "The maker of previews"))
    atexit.register(_child.close)


class NoPreview(PlainError):
    def __init__(self, why: str) -> None:
        super().__init__(errno.ENOTSUP, why, "Download it to open it")


class NoPreviewNow(NoPreview):
    """The file is not to blame."""


def is_made(found: Download, job: Job) -> bool:
    with _lock:
        return _key(found, job) in _made


def made(server: Server, found: Download, job: Job, text: str | None = None) -> Any:
    """The decoder is given the whole file, or `text`, which must follow from its bytes alone."""
    with _lock:
        reply = _made.get(key := _key(found, job))
    if reply is None:
        if text is None and found.content.size > SOURCE_BYTES:
            raise NoPreview(f"It is larger than {format_size(SOURCE_BYTES)}")
        with _idle_child() as child:
            reply = _ask(child, job, _source(server, found) if text is None else text.encode())
        with _lock:
            _made[key] = reply
    complaint, result = reply
    if complaint:
        raise NoPreview(complaint)
    return msgpack.unpackb(result)


def _key(found: Download, job: Job = ()) -> object:
    return found.tenant, found.content.manifest, job


@cached(  # Each page of a PDF needs all of it.
    TTLCache(2 * SOURCE_BYTES, 60, getsizeof=lambda data: len(data) + KIB),
    key=lambda _, found: _key(found),
    lock=Lock(),
)
def _source(server: Server, found: Download) -> bytes:
    return b"".join(browsing.read(server, found))


@contextmanager
def _idle_child() -> Iterator[ConfinedChild]:
    try:
        child = _idle.get(timeout=_PATIENCE_SECONDS)
    except Empty:
        raise NoPreviewNow("The server is busy with other previews") from None
    try:
        if child.running and child.running[0].poll() is not None:
            child.close()  # It was killed while it had no file.
        yield child
    finally:
        _idle.put(child)


def _ask(child: ConfinedChild, job: Job, data: bytes) -> tuple[str, bytes]:
    try:
        return child.ask(json.dumps(job), data)
    except CutShort:
        return "It takes too much time or memory to show", b""
    except BvfsError as error:
        log.warning("%s", error)
        raise NoPreviewNow("The server cannot make previews just now") from None
