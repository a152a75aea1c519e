"""The names of things, and the sequence numbers that order their changes."""

import os
import time

NodeId = bytes  # A UUIDv7, 16 bytes.
PackId = bytes  # A UUIDv7, 16 bytes.
ChunkId = bytes  # The hash of the chunk's bytes, 32 bytes.

ROOT: NodeId = bytes(16)
ROOT_INODE = 1

# The `until` of a row that nothing has closed, and the seq at which one reads the present.
LIVE = 2**63 - 1
NOW = LIVE - 1

_RANDOM_BITS = (1 << 80) - 1 - (0xF << 76) - (0x3 << 62)
_VERSION_BITS = (0x7 << 76) | (0x2 << 62)


def new_id(made: int | None = None) -> bytes:
    """A UUIDv7. Ids made at about the same time sort together, and so share catalog pages."""
    random = int.from_bytes(os.urandom(10)) & _RANDOM_BITS
    return ((made or time.time_ns()) // 1_000_000 << 80 | _VERSION_BITS | random).to_bytes(16)


def time_of(made: bytes) -> int:
    """When `new_id` made an id, in nanoseconds."""
    return int.from_bytes(made[:6]) * 1_000_000
