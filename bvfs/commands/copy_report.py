"""What `put` and `get` copied, and what they could not."""

from dataclasses import dataclass, field
from typing import NamedTuple

from bvfs.model.errors import BvfsError, Refused, explained
from bvfs.model.text import shown


class TransferFailure(NamedTuple):
    path: bytes
    cause: str


@dataclass
class Report:
    """As with `cp`, an item that cannot be copied does not stop the rest."""

    files: int = 0  # All but folders.
    size: int = 0
    overwritten: list[bytes] = field(default_factory=list)
    failures: list[TransferFailure] = field(default_factory=list)

    def count(self, path: bytes, size: int, *, overwrites: bool) -> None:
        self.files += 1
        self.size += size
        if overwrites:
            self.overwritten.append(path)

    def fail(self, path: bytes, error: OSError | BvfsError) -> None:
        if isinstance(error, OSError):
            error = explained(OSError(error.errno, error.strerror, path))
        named = shown(path) in str(error) or isinstance(error, Refused)
        self.failures.append(
            TransferFailure(path, str(error) if named else f"{shown(path)}: {error}")
        )
