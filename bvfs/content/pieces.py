"""Short reads here and there in long chunks, without reading and hashing the whole each time.

Pieces are made from a whole chunk that has matched its name, and each piece is
checked whenever it is read. A piece that fails is only a miss: the whole chunk is then read, which
meets and names any fault.
"""

from collections.abc import Callable
from contextlib import suppress

from blake3 import blake3

from bvfs.content.coding import Bytes
from bvfs.content.manifest import Run
from bvfs.content.packs import Packs
from bvfs.model.errors import BvfsError
from bvfs.model.limits import KIB
from bvfs.model.records import Location

PIECE_BYTES = 32 * KIB
_HASH_BYTES = blake3.digest_size

# Gives one chunk's piece by its offset and length, or None if that is not as it was.
Pieces = Callable[[int, int], bytes | None]


def read_run(pieces: Pieces, size: int, run: Run) -> Bytes | None:
    """What a run takes from a chunk of this size. It blocks for the local disk."""
    skip, end, parts = run.offset % PIECE_BYTES, run.offset + run.length, []
    if end > size:
        return None
    with suppress(BvfsError, OSError):
        for start in range(run.offset - skip, end, PIECE_BYTES):
            if (part := pieces(start, min(size - start, PIECE_BYTES))) is None:
                return None
            parts.append(part)
        return memoryview(b"".join(parts))[skip : skip + run.length]
    return None


def in_place(packs: Packs, copy: Location, data: Bytes) -> Pieces:
    """For a chunk that its pack holds as it is. Memory keeps a hash of each piece."""
    view, starts = memoryview(data), range(0, len(data), PIECE_BYTES)
    hashes = b"".join(blake3(view[start : start + PIECE_BYTES]).digest() for start in starts)

    def read(start: int, length: int) -> bytes | None:
        piece = packs.read_nearby(copy.pack, copy.offset + start, length)
        is_sound = piece and hashes.startswith(
            blake3(piece).digest(), start // PIECE_BYTES * _HASH_BYTES
        )
        return piece if is_sound else None

    return read
