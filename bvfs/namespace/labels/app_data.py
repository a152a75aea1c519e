"""App data: JSON that a version carries. It lies in the version's change, and is erased there."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from bvfs.catalog.rows import Rows
from bvfs.model.operations import Make, Operation, Save, decode
from bvfs.model.records import Version


def of_version(rows: Rows, version: Version) -> Any:
    if not version.number:
        return None
    seq = rows.version(version.node, version.number).seq  # A history may have dated it anew.
    saved = decode(rows.change(seq).operation)
    text = saved.app_data if isinstance(saved, Make | Save) else None
    return None if text is None else json.loads(text)


def attached(operations: Iterable[Operation], app_data: str | None) -> Iterator[Operation]:
    """The same operations, with the app data on each version that they make."""
    for op in operations:
        if isinstance(op, Make | Save) and op.content is not None:
            op = op._replace(app_data=app_data)
        yield op
