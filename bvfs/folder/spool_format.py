"""The bytes of a spool's row, as far as they can be read without an open vault."""

import zlib
from typing import Any, NamedTuple

from bvfs.content.manifest import Run
from bvfs.model.packing import from_bytes, to_bytes


class Piece(NamedTuple):
    """Bytes of the spool file that share a checksum. An extent may use only part of them."""

    position: int
    length: int
    crc: int
    skip: int = 0  # Where in them the extent starts.


def pack(values: tuple[object, ...]) -> bytes:
    body = to_bytes(values)
    return to_bytes((zlib.crc32(body), body))


def fields(row: bytes) -> Any:
    """Raises ValueError if the row is damaged. One of catalog format 1 has no checksum."""
    if len(found := from_bytes(row)) != 2:
        return found
    if zlib.crc32(found[1]) != found[0]:
        raise ValueError("a spool does not match its checksum")
    return from_bytes(found[1])


def runs_in(row: bytes) -> list[Run]:
    sources = (source_of(source) for _, _, source in fields(row)[-1])
    return [source for source in sources if isinstance(source, Run)]


def source_of(packed: Any) -> bytes | Run | Piece | None:
    if type(packed) is not tuple:
        return bytes(packed) if packed else None
    return Run(*packed) if len(packed) == len(Run._fields) else Piece(*packed)
