"""Which files and trees are pinned. This is the machine's own choice, so it is not in the store."""

import errno
from pathlib import Path
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.containment import is_within
from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.packing import from_bytes, to_bytes
from bvfs.model.shapes import checked
from bvfs.model.text import shown
from bvfs.namespace import paths


class Pin(NamedTuple):
    name: bytes  # The path that was pinned.
    path: bytes  # Where its node has gone, while nothing else has that name.
    node: NodeId

    def followed(self, rows: Rows) -> "Pin":
        """The name comes first, because a save may rename the old file away."""
        for path in self.name, paths.path_of(rows, self.node), self.path:
            if path and (node := paths.find(rows, path)):
                return Pin(self.name, path, node.id)
        return self

    def is_within(self, folder: bytes) -> bool:
        return any(is_within(path, folder) for path in (self.name, self.path))


def load(file: Path) -> list[Pin]:
    try:
        return checked(list[Pin], from_bytes(file.read_bytes()))
    except FileNotFoundError:
        return []
    except (ValueError, TypeError) as error:
        cause = f"The list of pins in {shown(str(file))} is damaged"
        raise BvfsError(errno.EINVAL, cause, "Delete that file, and pin again") from error


def save(file: Path, pins: list[Pin]) -> None:
    write_atomically(file, to_bytes(pins))
