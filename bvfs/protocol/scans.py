"""How a new replica gets a long history: the present first, and the past behind it.

The *horizon* is the seq whose present the replica started from. What changes after it comes by
pulls. All up to it comes by *scans*, which go through the tables in the order of their keys.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import zstandard

from bvfs.catalog.replication import Batch
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.limits import MIB
from bvfs.model.packing import to_bytes
from bvfs.protocol import wire

SCAN_BYTES = MIB
FOLDERS = 1000  # In one scan.

# Where a scan goes on: what it is going through, and the last key that it gave.
Position = tuple[Any, ...]
OPENING: Position = ("opening",)  # The journal's ends, the small tables, and the way to `top`.
PRESENT: Position = ("present", b"", b"")  # The names at the horizon, each with all of its node.
PAST: Position = ("change", 0)


class Scan(NamedTuple):
    """Only a member may ask. A guest's view has no past from before its device."""

    device: bytes
    epoch: int
    horizon: int
    cursor: int  # A row that was closed after this seq comes as an open one.
    position: Position
    size: int = SCAN_BYTES  # The page ends with the batch that takes it to so many bytes.
    key: bytes = b""
    receipt: bytes = b""
    top: NodeId = ROOT
    folders: tuple[NodeId, ...] = ()  # If there are any, the present has only the names in these.


class Scanned(NamedTuple):
    parts: tuple[bytes, ...]
    position: Position  # Empty at the end of the opening, of the present and of the past.
    receipt: bytes
    terms: wire.Terms

    def batches(self) -> Iterator[Batch]:
        """Raises Malformed."""
        for part in self.parts:
            try:
                batches = wire.read(tuple[Batch, ...], zstandard.decompress(part))
            except zstandard.ZstdError as error:
                raise wire.Malformed(error) from error
            wire.require_known(batches)
            yield from batches


def packed(batches: list[Batch]) -> tuple[bytes, int]:
    """A part, and its size when unpacked. Most ids and hashes come several times in one."""
    plain = to_bytes(batches)
    return zstandard.compress(plain, 1), len(plain)


SCAN = wire.Call("/v1/sync/scan", Scan, Scanned)
