"""A file that was made with no name, as by O_TMPFILE. It has no rows until it gets one."""

from dataclasses import dataclass

from bvfs.model.ids import NodeId
from bvfs.model.records import Node


@dataclass(slots=True)
class Nameless:
    """Its methods stand in for a transaction's, so that the rules for attributes run on it."""

    file: Node
    attributes: dict[bytes, bytes]

    def node(self, _: NodeId) -> Node:
        return self.file

    amend = revise = node

    def xattrs(self, _: Node) -> dict[bytes, bytes]:
        return dict(self.attributes)

    def put_xattr(self, _: NodeId, name: bytes, value: bytes | None) -> None:
        if value is None:
            del self.attributes[name]
        else:
            self.attributes[name] = value
