"""Where the nodes that a device meant are by now, and where there is room for its own."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import chain, count
from stat import S_IFMT, S_IFREG

from bvfs.catalog import past
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.limits import CONFLICT_MARK
from bvfs.model.operations import Link, Operation, Place
from bvfs.model.records import Content, Entry, Node
from bvfs.model.units import SECOND
from bvfs.namespace import groups, paths
from bvfs.namespace.conflicts.copies import Starts
from bvfs.namespace.conflicts.intents import Aliases, Intent, content_of, fingerprint
from bvfs.namespace.history.chains import is_backup_of

Apply = Callable[[Operation], None]
Forms = Callable[[Node], list[Content]]


class Whereabouts:
    top = ROOT  # It takes what was meant for a folder that the tree never had.

    def __init__(self, tx: Transaction, device: str, aliases: Aliases, apply: Apply) -> None:
        self._tx, self._device, self._aliases, self._starts = tx, device, aliases, Starts()
        self._apply: Apply = lambda op: apply(self._starts.marked(op))
        self._copies: set[Place] = set()  # The conflict names that it has given out.
        # The ways in which the device may know a file's bytes. A guest's has manifests of its own.
        self.forms_of: Forms = self._content_of

    def vacant(self, wanted: Place, time: int, mode: int) -> Place:
        """The place itself, with its folders back; or, if it is taken, a conflict name."""
        parent = self.living(wanted[0], time)
        place = parent, self._free_name(parent, wanted[1], time, mode)
        if place[1] != wanted[1]:
            self._aliases.places[parent, wanted[1]] = place
            self._copies.add(place)
        return place

    def free_for_database(self, wanted: Place, time: int, must_leave: bool = False) -> bytes:
        """Its own name or a conflict name, beside which no other database's log lies."""
        folder, own = wanted
        names = conflict_names(own, self._device, time, spare=max(map(len, groups.ENDINGS)))
        for name in chain(() if must_leave else [own], names):
            endings = groups.LOGS if name == own else groups.ENDINGS
            if not any(self._tx.entry(folder, name + ending) for ending in (b"", *endings)):
                return name
        raise AssertionError("The names have no end")

    def _free_name(self, parent: NodeId, name: bytes, time: int, mode: int) -> bytes:
        if self._tx.entry(parent, name) is None:
            return name
        names = conflict_names(name, self._device, time, is_file=S_IFMT(mode) == S_IFREG)
        return next(name for name in names if self._tx.entry(parent, name) is None)

    def living(self, folder: NodeId, time: int) -> NodeId:
        """The folder, brought back if it was deleted; or the one that has taken its name."""
        deleted: dict[NodeId, bytes] = {}
        while (node := self._tx.find_node(folder)) and node.is_folder and not node.links:
            if folder in deleted:  # Each was last seen inside the other.
                node = None
                break
            last = past.entries_ever(self._tx, folder)[-1]
            deleted[folder], folder = last.name, last.parent
        if node is None:
            folder = self.top
        for child, name in reversed(deleted.items()):
            holder = self._tx.child(folder, name)
            if holder and holder.is_folder:
                folder = self._aliases.nodes[child] = holder.id
            else:
                self._apply(Link(time, child, folder, self._free_name(folder, name, time, 0)))
                folder = child
        return folder

    def _heir(self, node: Node, place: Place) -> Node:
        """The file that another device's save has put in this one's place; or else this one."""
        holder = self._tx.child(self._aliases.node(place[0]), place[1])
        if holder is None or holder.id == node.id or not (holder.is_file and node.is_file):
            return node
        original = Entry(*place, holder.id, 0, 0)
        kept_aside = all(is_backup_of(entry, original) for entry in self._tx.entries_of(node.id))
        return holder if kept_aside else node

    def _entry(self, intent: Intent, node: Node, place: Place) -> Entry | None:
        """The name that the device meant, though another may have renamed it."""
        entry = self._tx.entry(*place)
        if entry and entry.node == node.id:
            return entry
        names = self._tx.entries_of(node.id) if intent.only_name else []
        return names[0] if len(names) == 1 else None

    def _lies_in(self, folder: NodeId, node: Node) -> bool:
        return node.is_folder and node.id in paths.ancestry(self._tx, folder)

    def _content_of(self, node: Node) -> list[Content]:
        return list(filter(None, [content_of(self._tx, node)]))

    def _saw(self, intent: Intent, node: Node) -> bool:
        return intent.saw in map(fingerprint, self.forms_of(node))

    def _are_same(self, holder: Node, node: Node) -> bool:
        return self._is_same(holder, node.mode, self.forms_of(node), node.target)

    def _is_same(self, holder: Node, mode: int, forms: list[Content], target: bytes | None) -> bool:
        """Whether one node can stand for both."""
        if S_IFMT(holder.mode) != S_IFMT(mode):
            return False
        if holder.is_file:
            held = self.forms_of(holder)
            return any(each.same_bytes(form) for each in held for form in forms)
        return holder.is_folder or (holder.is_symlink and holder.target == target)


def conflict_names(
    name: bytes, device: str, time: int, *, is_file: bool = True, spare: int = 0
) -> Iterator[bytes]:
    """`NAME (conflict DEVICE TIME).EXT`. Take the first that is free. In UTC, all devices agree."""
    label = f"{device} {datetime.fromtimestamp(time // SECOND, UTC):%Y-%m-%d %H%M%S}"
    for number in count(1):
        numbered = label if number == 1 else f"{label} {number}"
        mark = CONFLICT_MARK + numbered.encode() + b")"
        yield paths.marked(name, mark, is_file=is_file, spare=spare)
