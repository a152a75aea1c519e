"""Reading what another machine sent: each field must be of the type that its record declares."""

import errno
from collections.abc import Iterable
from typing import TypeVar

from bvfs.catalog.replication import TABLES, Batch
from bvfs.model import operations
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Operation
from bvfs.model.packing import from_bytes
from bvfs.model.shapes import checked

T = TypeVar("T")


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


def require_known(batches: Iterable[Batch]) -> None:
    """Raise Malformed unless these are rows of this release's tables."""
    for table, columns, _ in batches:
        if table not in TABLES or ", ".join(columns) != TABLES[table].columns:
            raise Malformed(f"this release has no table {table[:64]!r} with such columns")


def read_operation(data: bytes) -> Operation:
    try:
        operation = operations.decode(data)
        operation = checked(type(operation), operation)
    except (BvfsError, ValueError, TypeError) as error:
        raise Malformed(error) from error
    if len(operation.node) != 16:
        raise Malformed("a node's id has 16 bytes")
    return operation
