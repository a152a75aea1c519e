"""The pages of a pull, while they wait for their rebase."""

from collections.abc import Iterator

import zstandard

from bvfs.catalog.replication import Batch
from bvfs.catalog.spill.disk_map import DiskMap
from bvfs.model.packing import from_bytes, to_bytes

_IN_MEMORY = 2  # Pages.


class Pages:
    """What was pulled, from the cursor up to `seq`."""

    def __init__(self, cursor: int) -> None:
        self.seq, self._count = cursor, 0
        self._packed = DiskMap[int, bytes](in_memory=_IN_MEMORY)

    def add(self, seq: int, batches: tuple[Batch, ...]) -> None:
        self._packed[self._count] = zstandard.compress(to_bytes(batches), 1)
        self.seq, self._count = seq, self._count + 1

    def batches(self) -> Iterator[Batch]:
        for number in range(self._count):
            page = zstandard.decompress(self._packed.get(number) or b"")
            for table, columns, rows in from_bytes(page):
                yield Batch(table, list(columns), rows)
