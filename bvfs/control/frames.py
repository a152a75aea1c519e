"""What travels on the control socket: a length, then msgpack.

A request is `(FORMAT, method, arguments)`. A reply is `(result, None)` or `(None, error)`.
"""

import errno
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager

from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.model.packing import to_bytes

FORMAT = 2
LENGTH = struct.Struct(">I")
LONGEST = 256 * MIB


def frame(message: object) -> bytes:
    data = to_bytes(message)
    return LENGTH.pack(len(data)) + data


def length_in(header: bytes) -> int:
    (length,) = LENGTH.unpack(header)
    if length > LONGEST:
        raise BvfsError(errno.EMSGSIZE, "A message on the control socket is over 256 MiB")
    return int(length)


@contextmanager
def address(folder: VaultFolder) -> Iterator[str]:
    """The socket's path, in a form that fits in 108 bytes wherever the vault is."""
    fd = os.open(folder.path, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{fd}/{folder.socket.name}"
    finally:
        os.close(fd)
