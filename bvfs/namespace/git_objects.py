"""Whether a file of git's objects holds what its name or its own checksum says.

The formats are those of gitformat-pack(5), and of loose objects in gitrepository-layout(5).
"""

import hashlib
import zlib
from collections.abc import Iterable, Iterator

from bvfs.model.limits import MIB

_SHA1_DIGITS = 40


def is_intact(path_in_repository: bytes, pieces: Iterable[bytes | memoryview]) -> bool:
    """For a path that `git.is_object` accepts. Of a pack, only the checksum is checked."""
    folder, _, name = path_in_repository.decode().rpartition("/")
    if folder.startswith("lfs/"):
        return _hashes_to(name, pieces)
    if folder == "objects/pack":
        stem, _, kind = name.rpartition(".")
        return kind == "promisor" or _ends_in_its_hash(stem.rpartition("-")[2], pieces)
    try:
        return _hashes_to(folder[-2:] + name, _inflated(pieces))
    except zlib.error:
        return False


def _hash_like(digits: str) -> "hashlib._Hash":
    return hashlib.sha1() if len(digits) == _SHA1_DIGITS else hashlib.sha256()


def _hashes_to(digits: str, pieces: Iterable[bytes | memoryview]) -> bool:
    hashed = _hash_like(digits)
    for piece in pieces:
        hashed.update(piece)
    return hashed.hexdigest() == digits


def _ends_in_its_hash(like: str, pieces: Iterable[bytes | memoryview]) -> bool:
    hashed, tail = _hash_like(like), b""
    for piece in pieces:
        data = tail + piece
        hashed.update(data[: -hashed.digest_size])
        tail = data[-hashed.digest_size :]
    return hashed.digest() == tail


def _inflated(pieces: Iterable[bytes | memoryview]) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for piece in pieces:
        while piece:
            yield inflater.decompress(piece, MIB)
            piece = inflater.unconsumed_tail
    yield inflater.flush()
    if not inflater.eof or inflater.unused_data:
        raise zlib.error("The stream does not end with the file")
