"""Plans that copy a tree into the vault, from elsewhere in it or from outside, as `cp -a` would."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from errno import EINVAL, EISDIR, ENOTDIR

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError, PlainError, Refused
from bvfs.model.ids import ROOT, NodeId, new_id
from bvfs.model.operations import Link, Operation, SetAttrs, Unlink
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.labels import labels
from bvfs.namespace.plans.states import NodeState, User, conform, make, same_kind, state_of
from bvfs.namespace.rules import acl
from bvfs.namespace.rules.modes import CAPABILITY


def destination(rows: Rows, seq: int, target: bytes, name: bytes | None) -> bytes:
    """Where something called `name` lands: inside `target` if that is a folder, else at it.

    A source with no name, such as `folder/.`, stands for its contents.
    """
    node = paths.find(rows, target, seq)
    if node is not None and node.is_symlink:
        with suppress(BvfsError):  # A link that leads nowhere in the vault is only a name.
            followed = paths.canonical(rows, target, seq, follow=True)
            if (node := paths.require(rows, followed, seq)).is_folder:
                target = followed
    return paths.join(target, name) if name and node is not None and node.is_folder else target


class Copy:
    """Plans a copy one item at a time, each folder before its contents, over what `seq` held.

    A folder joins one that is there, a file becomes the next version of one that is there, and
    anything else takes its name. An `exact` copy keeps no extended attribute of what was there, and
    makes no change for the time of the last access alone.
    """

    def __init__(self, rows: Rows, seq: int, top: bytes, time: int, exact: bool = False) -> None:
        self._exact = exact
        self._rows, self._seq, self._top, self._time = rows, seq, top, time
        self._top_place: tuple[NodeId, bytes] | None = None
        self._folders: dict[bytes, NodeId] = {}
        self._old_folders: set[NodeId] = set()
        self._overwritten: set[NodeId] = set()
        self._folder_times: list[Operation] = []
        self.copies: dict[Hashable, NodeId] = {}  # By the identity of each source.

    def make_parents(self, state: NodeState) -> list[Operation]:
        """Make the folders above the top that are missing, as `mkdir -p` would."""
        operations: list[Operation] = []
        folder, walked, names = ROOT, b"/", paths.parts(self._top)
        for name in names[:-1]:
            walked = paths.join(walked, name)
            node = paths.find(self._rows, walked, self._seq)
            if node is None:
                paths.check_name(name)
                operations.append(make(self._time, new_id(), folder, name, state))
            elif not node.is_folder:
                raise Refused(ENOTDIR, walked)
            folder = node.id if node else operations[-1].node
        if names:
            self._top_place = folder, names[-1]
        return operations

    def spare(self, node: NodeId) -> None:
        """Give this file no new version: an item that lands on it takes only the name."""
        self._overwritten.add(node)

    def has_folder_for(self, path: bytes) -> bool:
        return not path or path.rpartition(b"/")[0] in self._folders

    def existing(self, path: bytes, *, folder: bool) -> Node | None:
        """What an item at this path, from the top, would go over. Raises if it cannot."""
        if path:
            parent, name = self._place(path)
            paths.check_name(name)
            may_exist = parent in self._old_folders
            node = self._rows.child(parent, name, self._seq) if may_exist else None
        else:
            node = paths.find(self._rows, self._top, self._seq)
            if node is None:
                paths.check_name(paths.split(self._top)[1])
        if node is not None and node.is_folder != folder:
            where = paths.join(self._top, path)
            raise Refused(ENOTDIR if folder else EISDIR, where, "Move or remove it first")
        return node

    def add(self, path: bytes, identity: Hashable, state: NodeState) -> Iterator[Operation]:
        """Items of one identity become hard links. With None, an item stands alone."""
        old, node = self.existing(path, folder=state.is_folder), self.copies.get(identity)
        if node is not None:
            if old is None or old.id != node:
                yield from self._clear(path, old)
                yield Link(self._time, node, *self._place(path))
            return
        # A different file may have overwritten the old one already, through another of its names.
        if old is not None and same_kind(old, state) and old.id not in self._overwritten:
            node = old.id
            (self._old_folders if old.is_folder else self._overwritten).add(node)
            yield from self._overwrite(old, state)
        else:
            node = new_id()
            yield from self._clear(path, old)
            yield make(self._time, node, *self._place(path), state)
        if identity is not None:
            self.copies[identity] = node
        if state.is_folder:
            self._folders[path] = node
            times = SetAttrs(self._time, node, atime=state.atime, mtime=state.mtime)
            self._folder_times.append(times)

    def finish(self) -> Iterator[Operation]:
        """Filling a folder changes its times, so they are set last."""
        yield from self._folder_times

    def _place(self, path: bytes) -> tuple[NodeId, bytes]:
        if not path:
            return self._top_place or paths.place(self._rows, self._top)
        folder, _, name = path.rpartition(b"/")
        return self._folders[folder], name

    def _overwrite(self, node: Node, state: NodeState) -> Iterator[Operation]:
        old = state_of(self._rows, node, self._seq)
        if self._exact:
            return conform(self._time, node, old._replace(atime=state.atime), state)
        granted = acl.ACCESS, acl.DEFAULT, CAPABILITY
        kept = {k: v for k, v in old.xattrs.items() if k not in granted}
        return conform(self._time, node, old, state._replace(xattrs={**kept, **state.xattrs}))

    def _clear(self, path: bytes, old: Node | None) -> Iterator[Operation]:
        if old is not None:
            yield Unlink(self._time, old.id, *self._place(path))


def plan_copy(
    rows: Rows, seq: int, source: bytes, target: bytes, user: User, time: int
) -> list[Operation]:
    """Copy one canonical path to another. No bytes move: the copies name the same content."""
    return plan_copies(rows, seq, [(source, target)], user, time)


def plan_copies(
    rows: Rows, seq: int, pairs: Iterable[tuple[bytes, bytes]], user: User, time: int
) -> list[Operation]:
    """Each source to its target. Hard links and labels' links among the sources stay so."""
    operations: list[Operation] = []
    last: list[Operation] = []
    copies: dict[Hashable, NodeId] = {}
    for source, target in pairs:
        top, old = paths.require(rows, source, seq), paths.find(rows, target, seq)
        refuse_onto_itself(source, top, target, old)
        copy = Copy(rows, seq, target, time)
        copy.copies = copies
        for path, node in paths.walk(rows, top, seq):
            operations += copy.add(path, node.id, user.allowed(state_of(rows, node, seq)))
        last += copy.finish()
    operations += labels.carried_changes(time, {}, labels.carried(rows, seq, copies))
    return operations + last


def refuse_onto_itself(source: bytes, node: Node, target: bytes, old: Node | None) -> None:
    if old is not None and old.id == node.id:
        raise PlainError(EINVAL, f"{shown(source)} and {shown(target)} are the same file")
    if node.is_folder and target.startswith(source.rstrip(b"/") + b"/"):
        cause = f"{shown(source)} cannot go inside itself, to {shown(target)}"
        raise PlainError(EINVAL, cause, "Choose a place outside it")
