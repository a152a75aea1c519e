"""msgpack, with room for any time and any name."""

import threading
from collections.abc import Callable, Iterator
from typing import IO, Any

import msgpack

_WIDE_INTEGER = 1
_ODD_BYTES = "surrogateescape"


def _pack_wide(value: object) -> msgpack.ExtType:
    # Nanoseconds over the kernel's whole range need 94 bits.
    if isinstance(value, int):
        return msgpack.ExtType(_WIDE_INTEGER, value.to_bytes(16, signed=True))
    raise TypeError(f"cannot encode {type(value).__name__}")


def _unpack_wide(code: int, data: bytes) -> int:
    if code != _WIDE_INTEGER:
        raise ValueError(f"unknown extension {code}")
    return int.from_bytes(data, signed=True)


def to_bytes(value: object) -> bytes:
    packed: bytes = msgpack.packb(
        value, default=_pack_wide, unicode_errors=_ODD_BYTES, buf_size=512
    )
    return packed


class _Packer(threading.local):
    def __init__(self) -> None:
        packer = msgpack.Packer(default=_pack_wide, unicode_errors=_ODD_BYTES, buf_size=512)
        self.pack: Callable[[object], bytes] = packer.pack


# Its `pack` is a quicker `to_bytes` for short values. It keeps the buffer of the longest.
packer = _Packer()


def from_bytes(data: bytes) -> Any:
    """The inverse of `to_bytes`, with tuples for lists. Raises ValueError on anything else."""
    try:
        return msgpack.unpackb(
            data, use_list=False, ext_hook=_unpack_wide, unicode_errors=_ODD_BYTES
        )
    except (msgpack.UnpackException, TypeError) as error:
        raise ValueError(str(error)) from error


def stream_from(file: IO[bytes], longest: int) -> Iterator[Any]:
    """Like `from_bytes`, for values that lie end to end. One that is cut short is left out."""
    try:
        yield from msgpack.Unpacker(
            file,
            use_list=False,
            ext_hook=_unpack_wide,
            unicode_errors=_ODD_BYTES,
            max_buffer_size=longest,
        )
    except (msgpack.UnpackException, TypeError) as error:
        raise ValueError(str(error)) from error
