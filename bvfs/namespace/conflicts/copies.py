"""Conflict copies: which file each is a copy of, and which bytes its side started from.

The operation that gives a copy its name carries the fingerprint of those bytes, since nothing else
in the journal says what a device had seen.
"""

import re

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.limits import CONFLICT_MARK, NAME_BYTES
from bvfs.model.operations import Make, Operation, Place, Rename, Save, Unlink, decode, places_in
from bvfs.model.records import Change
from bvfs.namespace.conflicts.intents import Intent

_NAME = re.compile(
    rb"(.*)%s.+ \d{4}-\d\d-\d\d \d{6}(?: \d+)?\)(\.[^.]*)?" % re.escape(CONFLICT_MARK), re.DOTALL
)
_SPARE_BYTES = 12  # A name is cut between characters, and leaves room for a log's ending.


def original_name(name: bytes) -> bytes | None:
    """None if it is no conflict name. A long name has lost the end of its stem."""
    match = _NAME.fullmatch(name)
    return match[1] + (match[2] or b"") if match else None


def is_copy_of(name: bytes, original: bytes) -> bool:
    if not (match := _NAME.fullmatch(name)):
        return False
    stem, extension = match[1], match[2] or b""
    if len(name) > NAME_BYTES - _SPARE_BYTES and not _NAME.fullmatch(original):
        return original.startswith(stem) and original.endswith(extension)
    return original == stem + extension


def naming(rows: Rows, folder: NodeId, name: bytes) -> Change:
    """The change that first gave a copy's name to a file. Later saves may have replaced that."""
    return rows.change(past.holders(rows, folder, name, 1)[0].since)


def started_from(change: Change) -> bytes | None:
    op = decode(change.operation)
    return op.started_from if isinstance(op, Make | Rename) else None


class Starts:
    """What one device had at each name, while its intents are settled."""

    def __init__(self) -> None:
        self._at: dict[Place, bytes | None] = {}
        self._current: bytes | None = None
        self._noted: Operation | None = None

    def note(self, intent: Intent) -> None:
        """Before it is settled, and in the device's own terms. Only an operation's first counts."""
        if intent.operation is self._noted:
            return
        op = self._noted = intent.operation
        self._current = None
        if isinstance(op, Save):
            self._current = intent.saw
        elif isinstance(op, Make | Rename):
            left = self._at.pop(places_in(op)[-1], None)
            self._current = op.started_from or intent.saw or left
        if isinstance(op, Unlink | Rename) and intent.makes_way:
            self._at[op.parent, op.name] = intent.makes_way

    def marked(self, op: Operation) -> Operation:
        if isinstance(op, Make | Rename) and CONFLICT_MARK in places_in(op)[-1][1]:
            return op._replace(started_from=self._current)
        return op
