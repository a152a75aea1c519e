"""Whose work a restore would take out of the present."""

from collections import Counter
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities
from bvfs.model.operations import Link, Operation, loses_content


class LaterWork(NamedTuple):
    author: str
    program: str
    files: int


def lost_by(rows: Rows, plan: list[Operation], seq: int) -> list[LaterWork]:
    """Who last wrote, after `seq`, the files that a plan removes or saves over. Most first."""
    lost = set(map(loses_content, plan)) - {op.node for op in plan if isinstance(op, Link)}
    counts = Counter[tuple[str, str]]()
    for node in filter(None, map(rows.find_node, filter(None, lost))):
        version = rows.version(node.id, node.version) if node.version else None
        written = version.seq if version else node.since
        if written > seq and not node.is_folder:
            by = activities.at(rows, written)
            counts[version.author if version else by.author, by.program] += 1
    found = (LaterWork(*who, files) for who, files in sorted(counts.items()))
    return sorted(found, key=lambda each: -each.files)
