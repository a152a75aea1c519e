"""Reading what another machine sent: each field must be of the type that its record declares."""

import errno
from collections.abc import Callable
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin, get_type_hints

from bvfs.model import operations
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Operation
from bvfs.model.packing import from_bytes

T = TypeVar("T")
_Reader = Callable[[Any], Any]

_COUNT, _ID = range(2**63), range(2**32)
_FILE_TIME = range(-(2**63) * 10**9, 2**63 * 10**9)
_RANGES = {"atime": _FILE_TIME, "mtime": _FILE_TIME, "mode": range(2**16), "uid": _ID, "gid": _ID}


class Malformed(BvfsError):
    def __init__(self, why: object) -> None:
        cause = f"A message cannot be read: {why}"
        super().__init__(errno.EINVAL, cause, "Check that both sides run the same release of bvfs")


def read(record: type[T], data: bytes) -> T:
    """The inverse of `model.packing.to_bytes` for a record. Raises Malformed."""
    try:
        return checked(record, from_bytes(data))
    except (ValueError, TypeError) as error:
        raise Malformed(error) from error


def read_operation(data: bytes) -> Operation:
    try:
        operation = operations.decode(data)
        operation = checked(type(operation), operation)
    except (BvfsError, ValueError, TypeError) as error:
        raise Malformed(error) from error
    if len(operation.node) != 16:
        raise Malformed("a node's id has 16 bytes")
    return operation


def checked(record: type[T], value: object) -> T:
    """Raises ValueError or TypeError."""
    return cast(T, _reader(cast(Any, record))(value))


@cache
def _reader(kind: Any, numbers: range = _COUNT) -> _Reader:
    origin, parts = get_origin(kind), get_args(kind)
    if kind is Any:
        return lambda value: value
    if origin in (UnionType, Union):
        (present,) = (_reader(part, numbers) for part in parts if part is not NoneType)
        return lambda value: None if value is None else present(value)
    if origin is tuple and parts[-1] is ...:
        each = _reader(parts[0])
        return lambda value: tuple(map(each, _sequence(value)))
    if origin is tuple:
        fixed = [_reader(part) for part in parts]
        return lambda value: tuple(f(part) for f, part in zip(fixed, _sequence(value), strict=True))
    if hasattr(kind, "_fields"):
        hints = get_type_hints(kind).items()
        fields = [_reader(hint, _RANGES.get(name, _COUNT)) for name, hint in hints]
        # A newer release may add fields, and an older one may lack those that have a default.
        return lambda value: kind(*[f(v) for f, v in zip(fields, _sequence(value), strict=False)])
    kinds = (int, float) if kind is float else (origin or kind,)

    def plain(value: Any) -> Any:
        if type(value) not in kinds or (kind is int and value not in numbers):
            raise ValueError(f"a field is not a fitting {kinds[-1].__name__}")
        return value

    return plain


def _sequence(value: Any) -> tuple[Any, ...]:
    if not isinstance(value, tuple):
        raise ValueError("a field is not a list")
    return value
