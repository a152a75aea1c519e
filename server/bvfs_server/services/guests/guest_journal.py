"""The operations that tell how a guest's view has changed. They are made from the view alone.

All rows change at one seq, so no moment shows half of a step. The operations lie around that seq,
each on the side where the names that it needs exist.
"""

from collections import defaultdict
from collections.abc import Iterator
from stat import S_ISREG

from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Link, Make, Operation, Place, Rename, Save, SetAttrs, Unlink
from bvfs.model.records import EMPTY, Content
from bvfs.model.units import SECOND
from bvfs_server.services.guests.guest_rows import Fields, Key, Name


class _Tree:
    def __init__(self, rows: dict[Key, Fields]) -> None:
        self.nodes: dict[NodeId, Fields] = {}
        self.xattrs = defaultdict[NodeId, list[tuple[bytes, bytes]]](list)
        self._inside = defaultdict[NodeId, list[Name]](list)
        for (table, _), each in rows.items():
            if table == "node":
                self.nodes[each["id"]] = each
            elif table == "entry":
                self._inside[each["parent"]].append((each["parent"], each["name"], each["node"]))
            elif table == "xattr":
                self.xattrs[each["node"]].append((each["name"], each["value"]))

    def levels(self) -> Iterator[list[Name]]:
        """Its names, from the root down."""
        folders = [ROOT]
        while level := [name for each in folders for name in sorted(self._inside.get(each, ()))]:
            yield level
            folders = [node for *_, node in level]

    def names(self) -> list[Name]:
        return [name for level in self.levels() for name in level]


class Story:
    """`before` the rows change come the deletions, and `after` it all else."""

    def __init__(
        self, old: dict[Key, Fields], new: dict[Key, Fields], versions: list[Fields], time: int
    ) -> None:
        self._old, self._new, self._time = _Tree(old), _Tree(new), time
        self._versions = {each["node"]: each for each in versions}
        self._left = defaultdict[NodeId, list[Place]](list)
        had, have = self._old.names(), set(self._new.names())
        for parent, name, node in (each for each in had if each not in have):
            self._left[node].append((parent, name))
        self.after = [*self._arrivals(set(had)), *self._edits()]
        self.before = [
            Unlink(time, node, parent, name)
            for parent, name, node in reversed(had)
            if (parent, name) in self._left.get(node, ())
        ]

    def author_of(self, op: Operation) -> str:
        """A guest is told who saved a version, and no more."""
        version = self._versions.get(op.node) if isinstance(op, Make | Save) else None
        return str(version["author"]) if version else ""

    def _arrivals(self, had: set[Name]) -> Iterator[Operation]:
        known = set(self._old.nodes)
        for level in self._new.levels():
            added = [each for each in level if each not in had]
            # A rename first, since it may free a name.
            for parent, name, node in sorted(added, key=lambda each: not self._left.get(each[2])):
                if self._left.get(node):
                    yield Rename(self._time, node, *self._left[node].pop(), parent, name)
                elif node in known:
                    yield Link(self._time, node, parent, name)
                else:
                    known.add(node)
                    yield self._made(self._new.nodes[node], parent, name)

    def _made(self, node: Fields, parent: NodeId, name: bytes) -> Make:
        kept = (node[column] for column in ("mode", "uid", "gid", "rdev", "target"))
        return Make(self._time, node["id"], parent, name, *kept)._replace(
            xattrs=tuple(self._new.xattrs.get(node["id"], ())),
            mtime=_mtime(node),
            content=self._content(node["id"]) if S_ISREG(node["mode"]) else None,
        )

    def _edits(self) -> Iterator[Operation]:
        for node, new in sorted(self._new.nodes.items()):
            if (old := self._old.nodes.get(node)) and new["links"] and node != ROOT:
                if new["version"] != old["version"]:
                    yield Save(self._time, node, old["version"], self._content(node), _mtime(new))
                if changed := {k: new[k] for k in ("mode", "uid", "gid") if new[k] != old[k]}:
                    yield SetAttrs(self._time, node, **changed)

    def _content(self, node: NodeId) -> Content:
        version = self._versions.get(node)
        return Content._make(version[name] for name in Content._fields) if version else EMPTY


def _mtime(node: Fields) -> int:
    return int(node["mtime_s"] * SECOND + node["mtime_ns"])
