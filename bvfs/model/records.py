"""The catalog's rows. Times are nanoseconds since 1970."""

from dataclasses import dataclass
from enum import StrEnum
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import NamedTuple

from bvfs.model.ids import ChunkId, NodeId, PackId


@dataclass(slots=True)
class Node:
    """A file, folder, link or device, as it was from `since` on. It is deleted at 0 `links`."""

    id: NodeId
    since: int
    inode: int
    mode: int
    uid: int
    gid: int
    links: int
    atime: int
    mtime: int
    ctime: int
    size: int
    allocated: int  # The bytes that are not holes.
    version: int  # 0 until a file's first save.
    xattrs: int  # How many it has, so that asking a node with none costs no query.
    rdev: int
    target: bytes | None

    @property
    def is_folder(self) -> bool:
        return S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return S_ISREG(self.mode)

    @property
    def is_symlink(self) -> bool:
        return S_ISLNK(self.mode)


@dataclass(slots=True)
class Entry:
    parent: NodeId
    name: bytes
    node: NodeId
    since: int
    until: int


class Content(NamedTuple):
    """A file's bytes, by reference. Equal manifests mean equal bytes."""

    manifest: bytes
    size: int
    allocated: int
    digest: bytes | None  # The hash of the whole, if the file was written front to back.

    def same_bytes(self, other: "Content") -> bool:
        """True only if the bytes are known to be equal without reading them."""
        return self.manifest == other.manifest or (
            self.digest is not None and self.digest == other.digest
        )


EMPTY = Content(b"", 0, 0, None)


class Version(NamedTuple):
    node: NodeId
    number: int
    seq: int
    time: int
    author: str
    branch: str | None
    supersedes: bool  # The one before it was sealed by the clock, in the middle of this save.
    size: int
    content: Content | None  # None once pruned.
    digest: bytes | None  # The content's. It outlives pruning, since history's numbers rest on it.


class Change(NamedTuple):
    seq: int
    time: int
    author: str
    device: bytes
    node: NodeId
    operation: bytes


class Snapshot(NamedTuple):
    name: str
    seq: int
    time: int


class Location(NamedTuple):
    """Where one copy of a chunk lies, and how it is encoded there."""

    chunk: ChunkId
    pack: PackId
    offset: int
    length: int
    size: int
    codec: int
    cipher: int
    kept: bytes = b""  # The ranges that are left, if it is only a remnant.


class PackState(StrEnum):
    WRITING = "writing"  # In the vault folder, not yet in the store.
    COMMITTED = "committed"
