"""A checkpoint moves a database's log into the database, which changes none of its rows.

The last program to close a database makes one, so it must not stand in an undo's way.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from struct import Struct

from blake3 import blake3

from bvfs.model.errors import BvfsError
from bvfs.model.records import EMPTY, Content
from bvfs.namespace.groups import WAL
from bvfs.namespace.plans.merge.trees import DatabaseFiles, MergeItem
from bvfs.namespace.plans.undo.contents import Contents

_LOG_HEADER = Struct(">8xI4x8s8x")  # The size of a page, and the salt.
_FRAME_HEADER = Struct(">II8s8x")  # The page, the database's pages if it commits, and the salt.
_PAGE_SIZES = [512 << shift for shift in range(8)]


def pass_over(database: DatabaseFiles, contents: Contents) -> None:
    """If the present is only a checkpoint of the base, make the base like it."""
    base, ours, log = database.trio.base, database.trio.ours, database.companions.get(WAL)
    if not (base and ours and log and log.base) or any(_held(t.ours).size for t in database.logs):
        return
    needed = _held(base), _held(log.base), _held(ours)
    is_undone = any(_held(each.base) != _held(each.theirs) for each in (database.trio, log))
    if is_undone and needed[1].size and not any(map(contents.is_pruned, needed)):
        with suppress(BvfsError):  # What cannot be read stays a conflict.
            if _is_checkpoint(*needed, contents):
                base.state = base.state._replace(content=ours.state.content)
                log.base = None


def _held(item: MergeItem | None) -> Content:
    return (item.state.content if item else None) or EMPTY


def _is_checkpoint(old: Content, log: Content, new: Content, contents: Contents) -> bool:
    stream = contents.access.stream
    if log.size < _LOG_HEADER.size:
        return False
    size, salt = _LOG_HEADER.unpack(next(_blocks(stream(log), _LOG_HEADER.size)))
    if size not in _PAGE_SIZES:
        return False
    committed: dict[int, bytes] = {}
    pending: dict[int, bytes] = {}
    pages = old.size // size
    for frame in _blocks(stream(log), _FRAME_HEADER.size + size, skip=_LOG_HEADER.size):
        number, total, own_salt = _FRAME_HEADER.unpack_from(frame)
        if own_salt != salt:  # It is left from before the log began anew.
            break
        pending[number] = blake3(frame[_FRAME_HEADER.size :]).digest()
        if total:
            committed |= pending
            pending, pages = {}, total
    if new.size != pages * size:
        return False
    earlier = _blocks(stream(old), size)
    for number, page in enumerate(_blocks(stream(new), size), 1):
        was = next(earlier, None)
        if not (committed[number] == blake3(page).digest() if number in committed else page == was):
            return False
    return True


def _blocks(parts: Iterable[bytes | memoryview], size: int, skip: int = 0) -> Iterator[bytes]:
    """Only whole ones."""
    rest = b""
    for part in parts:
        rest += part
        while skip + size <= len(rest):
            yield rest[skip : skip + size]
            skip += size
        rest, skip = rest[skip:], max(skip - len(rest), 0)
