"""Tags, metadata, links and app data that are set by hand: their rule, queries and copies."""

import errno
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import labels
from bvfs.catalog.transaction import Transaction
from bvfs.model import limits
from bvfs.model.errors import PlainError
from bvfs.model.ids import NOW, ROOT, NodeId
from bvfs.model.labels import (
    LabelKind,
    checked_relation,
    checked_value,
    normal_colour,
    normal_key,
    normal_tag,
)
from bvfs.model.operations import Make, Operation, Save, SetLabel, decode
from bvfs.model.records import Version
from bvfs.model.text import as_text
from bvfs.namespace import paths

Carried = dict[tuple[NodeId, str, bytes], bytes]


def set_label(tx: Transaction, op: SetLabel, _author: str) -> None:
    """The node's own row stays as it is, so no program sees the file change."""
    tx.node(op.node)
    if not _is_well_formed(tx, op):
        raise PlainError(errno.EINVAL, "A label is of no known kind, or not in its normal form")
    old = labels.value(tx, op.node, op.kind, op.name)
    if old is None and op.value is not None and labels.count(tx, op.node) >= limits.LABELS:
        cause = f"A file can have {limits.LABELS:,} tags, keys and links in all"
        raise PlainError(errno.ENOSPC, cause, "Remove some first")
    if old != op.value:
        labels.put(tx, op.node, op.kind, op.name, op.value)


def _is_well_formed(rows: Rows, op: SetLabel) -> bool:
    name, value = as_text(op.name), as_text(op.value or b"")
    match op.kind:
        case LabelKind.TAG:
            return (normal_tag(name), "") == (name, value)
        case LabelKind.META:
            return (normal_key(name), checked_value(value)) == (name, value)
        case LabelKind.LINK:
            checked_relation(value)
            return op.name != op.node and rows.find_node(op.name) is not None
        case LabelKind.COLOUR:
            is_colour = op.value is None or normal_colour(value) == value
            return op.node == ROOT and normal_tag(name) == name and is_colour
    return False


def tagging(time: int, node: NodeId, tag: str, *, present: bool = True) -> SetLabel:
    return SetLabel(
        time, node, LabelKind.TAG.value, normal_tag(tag).encode(), b"" if present else None
    )


def colouring(time: int, tag: str, colour: str | None) -> SetLabel:
    value = None if colour is None else normal_colour(colour).encode()
    return SetLabel(time, ROOT, LabelKind.COLOUR.value, normal_tag(tag).encode(), value)


def describing(time: int, node: NodeId, key: str, value: str | None) -> SetLabel:
    encoded = None if value is None else checked_value(value).encode()
    return SetLabel(time, node, LabelKind.META.value, normal_key(key).encode(), encoded)


def linking(time: int, node: NodeId, target: NodeId, relation: str | None) -> SetLabel:
    """With None for the relation, the link is removed."""
    if node == target:
        raise PlainError(errno.EINVAL, "A file cannot link to itself", "Name another file")
    encoded = None if relation is None else checked_relation(relation).encode()
    return SetLabel(time, node, LabelKind.LINK.value, target, encoded)


def effective(rows: Rows, operations: Iterable[SetLabel]) -> list[SetLabel]:
    """Those that would change something. Of several for one label, the last counts."""
    last = {(op.node, op.kind, op.name): op for op in operations}
    return [op for key, op in last.items() if labels.value(rows, *key) != op.value]


def tags_of(rows: Rows, node: NodeId, seq: int = NOW) -> list[str]:
    return list(_texts(rows, node, LabelKind.TAG, seq))


def meta_of(rows: Rows, node: NodeId, seq: int = NOW) -> dict[str, str]:
    return _texts(rows, node, LabelKind.META, seq)


def colours(rows: Rows, seq: int = NOW) -> dict[str, str]:
    return _texts(rows, ROOT, LabelKind.COLOUR, seq)


def _texts(rows: Rows, node: NodeId, kind: LabelKind, seq: int) -> dict[str, str]:
    found = labels.of_node(rows, node, seq)
    return {each.name.decode(): each.value.decode() for each in found if each.kind == kind}


def tags_below(rows: Rows, top: bytes, seq: int = NOW) -> Counter[str]:
    """How many paths at or below a canonical path have each tag."""
    return Counter(
        label.name.decode()
        for label in labels.of_kind(rows, LabelKind.TAG, seq)
        for _ in paths_below(rows, top, label.node, seq)
    )


def paths_below(rows: Rows, top: bytes, node: NodeId, seq: int = NOW) -> Iterator[bytes]:
    """Those of a node's paths that lie at or below a canonical path, from there on."""
    for path in paths.paths_of(rows, node, seq):
        if (relative := paths.below(top, path)) is not None:
            yield relative


class LabelFilter(NamedTuple):
    """A filter: all of these tags, and all of these keys. A value of None stands for any."""

    tags: tuple[str, ...] = ()
    meta: tuple[tuple[str, str | None], ...] = ()

    @classmethod
    def parse(cls, tags: Iterable[str], meta: Iterable[str]) -> "LabelFilter":
        """Each item of `meta` is `KEY=VALUE`, or `KEY`."""
        pairs = (each.partition("=") for each in meta)
        keys = ((normal_key(key), value if equals else None) for key, equals, value in pairs)
        return cls(tuple(map(normal_tag, tags)), tuple(keys))

    def nodes(self, rows: Rows, seq: int = NOW) -> set[NodeId] | None:
        """Those that pass, deleted ones included. None if the filter lets all pass."""
        asked = [(LabelKind.TAG, tag, None) for tag in self.tags]
        found = [
            {
                label.node
                for label in labels.named(rows, kind, name.encode(), seq)
                if value in (None, label.value.decode())
            }
            for kind, name, value in [*asked, *((LabelKind.META, *pair) for pair in self.meta)]
        ]
        return set.intersection(*found) if found else None


def carried(rows: Rows, seq: int, to: Mapping[Any, NodeId]) -> Carried:
    """The labels of some nodes, as those of their counterparts. Links among them stay so."""
    found = {}
    for each in LabelKind.TAG, LabelKind.META, LabelKind.LINK:
        for node, kind, name, value in labels.of_kind(rows, each, seq):
            name = to.get(name, name) if each is LabelKind.LINK else name
            if node in to and (kind, name) != (LabelKind.LINK, to[node]):
                found[to[node], kind, name] = value
    return found


def carried_changes(time: int, old: Carried, new: Carried) -> Iterator[SetLabel]:
    for key in sorted({*old, *new}):
        if old.get(key) != new.get(key):
            yield SetLabel(time, *key, new.get(key))


def app_data_of(rows: Rows, version: Version) -> Any:
    """JSON that a version carries. It lies in the version's change, and is erased there."""
    if not version.number:
        return None
    seq = rows.version(version.node, version.number).seq  # A history may have dated it anew.
    saved = decode(rows.change(seq).operation)
    text = saved.app_data if isinstance(saved, Make | Save) else None
    return None if text is None else json.loads(text)


def with_app_data(operations: Iterable[Operation], app_data: str | None) -> Iterator[Operation]:
    """The same operations, with the app data on each version that they make."""
    for op in operations:
        if isinstance(op, Make | Save) and op.content is not None:
            op = op._replace(app_data=app_data)
        yield op
