"""The operations that turn the present into the draft, and what they do to each path.

Cut short at any one of them, they leave a tree from which the same undo can be planned again.
"""

from collections import defaultdict
from collections.abc import Container, Iterator

from bvfs.model.ids import NodeId, new_id
from bvfs.model.operations import Link, Operation, Place, Rename, Save, SetAttrs, Unlink
from bvfs.model.records import EMPTY, Entry
from bvfs.namespace import paths
from bvfs.namespace.history import lineage
from bvfs.namespace.history.diff import DiffKind
from bvfs.namespace.plans.merge.outcome import ASIDE
from bvfs.namespace.plans.merge.plan import MergedPath
from bvfs.namespace.plans.merge.values import StoreText, ValueMerger
from bvfs.namespace.plans.states import NodeState, conform, make
from bvfs.namespace.plans.undo.draft import UndoDraft


class UndoSteps:
    def __init__(self, draft: UndoDraft) -> None:
        self._draft, self._rows = draft, draft.rows
        changed = [place for place, node in draft.holders.items() if node != draft.found[place]]
        self._leaving = {place: node for place in changed if (node := draft.found[place])}
        self._arriving = {place: node for place in changed if (node := draft.holders[place])}
        self._folders: dict[NodeId, bytes] = {}
        free = defaultdict(list)
        for place, node in self._leaving.items():
            free[node].append(place)
        self._sources = {p: free[node].pop() for p, node in self._arriving.items() if free[node]}
        self._removed = {place: node for node, places in free.items() for place in places}
        states = {node: self._net(node) for node in draft.states if draft.places(node)}
        self.states = {n: s for n, s in states.items() if self._returns(n) or s != self._was(n)}

    def _net(self, node: NodeId) -> NodeState:
        """A file that one phase changed and another changed back keeps its version and time."""
        state, was = self._draft.states[node], self._was(node)
        if self._returns(node) or node not in self._draft.rewritten or not was:
            return state
        if self._draft.contents.access.same(was.content or EMPTY, state.content or EMPTY):
            return state._replace(content=was.content, atime=was.atime, mtime=was.mtime)
        return state

    def _was(self, node: NodeId) -> NodeState | None:
        real = self._draft.real(node)
        return real[1] if real else None

    def _returns(self, node: NodeId) -> bool:
        real = self._draft.real(node)
        return real is None or not real[0].links

    def _is_folder(self, node: NodeId) -> bool:
        return self._draft.get(node)[1].is_folder

    def _real_path(self, place: Place) -> bytes:
        if (folder := place[0]) not in self._folders:
            self._folders[folder] = paths.path_of(self._rows, folder, self._draft.seq) or b"/"
        return paths.join(self._folders[folder], place[1])

    @property
    def is_empty(self) -> bool:
        return not (self._leaving or self._arriving or self.states)

    def paths_lost(self, nodes: Container[NodeId]) -> Iterator[bytes]:
        """Where one of these nodes loses its name or its content."""
        yield from (self._real_path(p) for p, node in self._removed.items() if node in nodes)
        for node in self._draft.rewritten & self.states.keys():
            if node in nodes:
                yield from paths.paths_of(self._rows, node, self._draft.seq)

    def changes(self, blender: ValueMerger) -> list[MergedPath]:
        """Of files, and of the folders whose change no file's shows."""
        draft = self._draft
        found: dict[bytes, DiffKind] = {}
        parents = {folder for folder, _ in (*self._arriving, *self._leaving)}
        for place, node in self._removed.items():
            if node not in parents:
                found[self._real_path(place)] = DiffKind.DELETED
        for place, node in self._arriving.items():
            path, old = draft.path(place), self._removed.get(place)
            if place in self._sources:
                found[path] = DiffKind.RENAMED
            elif old and (was := self._was(old)) and blender.same(was, draft.get(node)[1]):
                found.pop(self._real_path(place), None)
            elif node not in parents:
                found[path] = DiffKind.MODIFIED if path in found else DiffKind.ADDED
        for node, state in self.states.items():
            if not self._returns(node) and (was := self._was(node)):
                for place in () if blender.same(was, state) else draft.places(node):
                    found.setdefault(draft.path(place), DiffKind.MODIFIED)
        return sorted(map(MergedPath._make, found.items()))

    def operations(self, time: int, store: StoreText, *, old_times: bool) -> Iterator[Operation]:
        """Each folder is in its final place before anything moves into it, so no cycle can form.

        What returns comes before what is rewritten, and so git's objects before its branches.
        """
        self._time = time
        self._now_at = {place: place for place in self._leaving}
        self._occupants = dict(self._now_at)
        states = {node: self._stored(node, store, old_times) for node in self.states}
        folders = [node for node, state in states.items() if state.is_folder]
        for place, node in self._removed.items():
            # A name that gets another file is freed only then, unless its node is to change.
            if (place not in self._arriving or node in states) and not self._is_folder(node):
                yield from self._vacate(place)
        for place in sorted(self._arriving, key=self._draft.path):
            yield from self._arrive(place, states)
        for node, state in states.items():
            yield from self._conform(node, state)
        for place in sorted(self._removed, key=self._real_path, reverse=True):
            if place in self._now_at:
                yield Unlink(time, self._removed[place], *self._now_at[place])
        for node in filter(self._returns, folders):
            yield SetAttrs(time, node, mtime=self.states[node].mtime)

    def _stored(self, node: NodeId, store: StoreText, old_times: bool) -> NodeState:
        state = self.states[node]
        if (text := self._draft.contents.text_of(state.content)) is not None:
            return state._replace(content=store(text), mtime=self._time)
        is_new = node in self._draft.rewritten and not old_times
        return state._replace(mtime=self._time) if is_new else state

    def _arrive(self, place: Place, states: dict[NodeId, NodeState]) -> Iterator[Operation]:
        node, time = self._arriving[place], self._time
        state = states.pop(node, None)
        replaces = self._displaced(node) if state else None
        if state and self._draft.real(node):
            # Before the name, which would otherwise show the wrong bytes for a moment.
            yield from self._conform(node, state)
        yield from self._vacate(place)
        if source := self._sources.get(place):
            yield self._rename(source, place)
        elif state and not self._draft.real(node):
            yield make(time, node, *place, state)
        else:
            yield Link(time, node, *place, replaces)

    def _displaced(self, node: NodeId) -> NodeId | None:
        """The node whose shares go to a file that returns, as in a restore."""
        seq = self._draft.revived.get(node)
        if seq is None or not self.states[node].is_file:
            return None

        def leaves(entry: Entry) -> bool:
            return (entry.parent, entry.name) in self._removed

        found = lineage.displaced(self._rows, node, seq, leaves)
        return None if found == node else found

    def _conform(self, node: NodeId, new: NodeState) -> Iterator[Operation]:
        real = self._draft.real(node)
        assert real
        row, old = real
        if new.content and old.content:
            is_lost = self._rows.kept_content(row) is None
            if is_lost or not old.content.same_bytes(new.content):
                yield Save(self._time, node, row.version, new.content, new.mtime)
                old = old._replace(content=new.content, mtime=new.mtime)
        yield from conform(self._time, row, old, new._replace(atime=old.atime))

    def _vacate(self, place: Place) -> Iterator[Operation]:
        if (origin := self._occupants.get(place)) is None:
            return
        node = self._leaving[origin]
        if origin in self._removed and not self._is_folder(node):
            del self._occupants[self._now_at.pop(origin)]
            yield Unlink(self._time, node, *place)
        else:
            yield self._rename(origin, (place[0], ASIDE + new_id().hex().encode()))

    def _rename(self, origin: Place, place: Place) -> Rename:
        left, self._now_at[origin] = self._now_at[origin], place
        self._occupants[place] = self._occupants.pop(left)
        return Rename(self._time, self._leaving[origin], *left, *place)
