"""The labels that a copy or a fork takes along, and that a merge brings back."""

from collections.abc import Iterator, Mapping
from typing import Any

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import labels
from bvfs.model.ids import NodeId
from bvfs.model.labels import LabelKind
from bvfs.model.operations import SetLabel

Carried = dict[tuple[NodeId, str, bytes], bytes]


def carried(rows: Rows, seq: int, to: Mapping[Any, NodeId]) -> Carried:
    """The labels of some nodes, as those of their counterparts. Links among them stay so."""
    found = {}
    for each in LabelKind.TAG, LabelKind.META, LabelKind.LINK:
        for node, kind, name, value in labels.of_kind(rows, each, seq):
            name = to.get(name, name) if each is LabelKind.LINK else name
            if node in to and (kind, name) != (LabelKind.LINK, to[node]):
                found[to[node], kind, name] = value
    return found


def changes(time: int, old: Carried, new: Carried) -> Iterator[SetLabel]:
    for key in sorted({*old, *new}):
        if old.get(key) != new.get(key):
            yield SetLabel(time, *key, new.get(key))
