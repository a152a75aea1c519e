"""Pieces of compressed or encrypted chunks, which a pack gives only whole.

They lie decoded in a nameless file, where new chunks replace the oldest. Each piece is sealed, by a
key that is only in memory and a nonce that is never used again. So a piece that was altered or
replaced does not open, and the disk holds nothing readable.
"""

import os
import tempfile
import threading
from functools import partial
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from bvfs.content.coding import Bytes
from bvfs.content.pieces import PIECE_BYTES, Pieces
from bvfs.model.disk import read_with_neighbours, write_all
from bvfs.model.limits import GIB

_FILE_BYTES = GIB
_KEY_BYTES, _NONCE_BYTES, _TAG_BYTES = 32, 12, 16
_SEALED_BYTES = PIECE_BYTES + _TAG_BYTES


class Copies:
    """Its methods block, and are safe in any thread. Once it is closed, every piece is a miss."""

    def __init__(self, folder: Path) -> None:
        self._cipher = AESGCM(os.urandom(_KEY_BYTES))
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._lock = threading.Lock()
        self._end = 0  # It only grows, while the place in the file wraps around.

    def add(self, data: Bytes) -> Pieces:
        view, starts = memoryview(data), range(0, len(data), PIECE_BYTES)
        length = len(starts) * _SEALED_BYTES
        with self._lock:
            if self._end % _FILE_BYTES + length > _FILE_BYTES:
                self._end += -self._end % _FILE_BYTES
            first, self._end = self._end, self._end + length
            sealed = b"".join(
                self._cipher.encrypt(_nonce(first + at), view[at : at + PIECE_BYTES], None)
                for at in starts
            )
            if not self._file.closed:
                write_all(self._file.fileno(), sealed, first % _FILE_BYTES)
        return partial(self._read, first)

    def _read(self, first: int, start: int, length: int) -> bytes | None:
        place = first % _FILE_BYTES + start // PIECE_BYTES * _SEALED_BYTES
        try:
            sealed = read_with_neighbours(self._file.fileno(), length + _TAG_BYTES, place)
            return self._cipher.decrypt(_nonce(first + start), sealed, None)
        except (InvalidTag, ValueError):  # The second is that the file is closed.
            return None

    def close(self) -> None:
        with self._lock:
            self._file.close()


def _nonce(number: int) -> bytes:
    return number.to_bytes(_NONCE_BYTES)
