"""Deciding what the merged tree holds. Where the sides conflict, it keeps the work of both."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from bvfs.model import limits
from bvfs.namespace import groups
from bvfs.namespace.plans.merge.trees import ChangedTree, DatabaseFiles, MergeItem, Trio
from bvfs.namespace.plans.merge.values import ValueMerger, pick
from bvfs.namespace.plans.states import NodeState

ASIDE = b".merging-"
"""Starts the name that holds an item while another takes its place."""

Place = tuple[Trio, bytes]


class Conflict(NamedTuple):
    path: bytes
    reason: str


@dataclass(slots=True)
class Fate:
    place: Place
    state: NodeState
    text: bytes | None = None


class MergeOutcome:
    """`fates` has each trio that the merged tree holds."""

    def __init__(
        self,
        trios: dict[MergeItem, Trio],
        databases: list[DatabaseFiles],
        ours: ChangedTree,
        blender: ValueMerger,
    ) -> None:
        self._trios, self._blender, self._sides = trios, blender, blender.sides
        self.top = trios[ours.top]
        self.fates: dict[Trio, Fate] = {}
        self.copied: dict[Trio, MergeItem] = {}  # Their item, for each copy that a conflict makes.
        self.conflicts: list[Conflict] = []
        # For the trio of each database that stays: the ending, trio and item of each companion.
        self._following: dict[Trio, list[tuple[bytes, Trio, MergeItem]]] = {}
        grouped = {trio for each in databases for trio in (each.trio, *each.companions.values())}
        for trio in dict.fromkeys(trios.values()):
            if trio not in grouped:
                self._decide(trio)
        for database in databases:
            self._decide_whole(database)
        hidden = {(trios[folder], name) for folder, name in ours.hidden}
        for folder, _ in hidden:
            self._keep(folder)
        while self._keep_needed_folders() or self._break_a_cycle():
            pass
        self._separate_rivals(set(hidden))
        if self._following:
            self._place_companions()
            self._separate_rivals(hidden)

    def top_down(self) -> Iterator[tuple[Trio, Fate]]:
        """All below the top, each folder before its contents."""
        children: dict[Trio, list[Trio]] = {}
        for trio, fate in self.fates.items():
            if trio is not self.top:
                children.setdefault(fate.place[0], []).append(trio)
        todo = [self.top]
        while todo:
            for trio in children.get(todo.pop(), ()):
                yield trio, self.fates[trio]
                todo.append(trio)

    def place_of(self, item: MergeItem) -> Place:
        return self._trios[item.parent or item], item.name

    def _conflict(self, trio: Trio, reason: str) -> None:
        item = trio.ours or trio.theirs
        self.conflicts.append(Conflict(item.path if item else b"", reason))

    def _decide(self, trio: Trio) -> None:
        base, ours, theirs = trio.base, trio.ours, trio.theirs
        if ours and theirs:
            self._blend(trio, ours, theirs)
        elif only := ours or theirs:
            if base is None:
                self._keep(trio)
            elif how := self._change(base, only):
                self._keep_despite_deletion(trio, how)

    def _decide_whole(self, database: DatabaseFiles) -> None:
        """A database and its companions come from one side. If both changed, both stay whole."""
        trio, companions = database
        base, ours, theirs = trio.base, trio.ours, trio.theirs
        in_ours, in_theirs, apart = (
            self._differ(database, *sides)
            for sides in (("base", "ours"), ("base", "theirs"), ("ours", "theirs"))
        )
        if in_ours and in_theirs and ours and theirs and apart:
            how = "changed" if base else "added"
            self._conflict(trio, f"{how} on both sides, and a database")
            self._keep(trio)
            self.fates[copy := Trio()] = Fate(self.fates[trio].place, theirs.state)
            self.copied[copy] = theirs
            self._following[copy] = [
                (ending, Trio(), each.theirs) for ending, each in companions.items() if each.theirs
            ]
        elif base and ((in_ours and ours and not theirs) or (in_theirs and theirs and not ours)):
            self._keep_despite_deletion(trio, "changed")
        else:
            self._decide(trio)
        if trio in self.fates:
            from_fork = not ours or (theirs and in_theirs and not in_ours)
            items = {e: each.theirs if from_fork else each.ours for e, each in companions.items()}
            self._following[trio] = [(e, companions[e], item) for e, item in items.items() if item]

    def _differ(self, database: DatabaseFiles, *sides: str) -> bool:
        """In what the database holds. Reading one leaves an empty log, which is as good as none."""
        for trio in database.trio, *database.logs:
            items: list[MergeItem | None] = [getattr(trio, side) for side in sides]
            one, other = (item if item and item.node.size else None for item in items)
            if (one or other) and not (
                one and other and self._blender.same_body(one.state, other.state)
            ):
                return True
        return False

    def _place_companions(self) -> None:
        for database, companions in self._following.items():
            folder, name = self.fates[database].place
            for ending, trio, item in companions:
                self.fates[trio] = Fate((folder, name + ending), item.state)

    def _keep_despite_deletion(self, trio: Trio, how: str) -> None:
        ours, theirs, _ = self._sides
        changer, deleter = (ours, theirs) if trio.ours else (theirs, ours)
        self._conflict(trio, f"{how} in the {changer}, and deleted in the {deleter}")
        self._keep(trio)

    def _change(self, base: MergeItem, item: MergeItem) -> str | None:
        if not self._blender.same(base.state, item.state):
            return "changed"
        return "renamed" if self._meant_place(base, item) != self.place_of(base) else None

    def _meant_place(self, base: MergeItem, item: MergeItem) -> Place:
        """A merge that was cut short may have left an item aside, which is no rename."""
        return self.place_of(base if item.name.startswith(ASIDE) else item)

    def _blend(self, trio: Trio, ours: MergeItem, theirs: MergeItem) -> None:
        base = trio.base
        place, agreed = self.place_of(ours), True
        if base:
            place, agreed = pick(
                self.place_of(base), self._meant_place(base, ours), self.place_of(theirs)
            )
        if not agreed:
            self._conflict(trio, "renamed differently on the two sides")
        blend = self._blender.blend(base.state if base else None, ours.state, theirs.state)
        self.fates[trio] = Fate(place, blend.state, blend.text)
        if blend.conflict:
            self._conflict(trio, blend.conflict)
        if blend.keep_both:
            self.fates[copy := Trio()] = Fate(place, theirs.state)
            self.copied[copy] = theirs

    def _keep(self, trio: Trio) -> None:
        if trio not in self.fates and (item := trio.ours or trio.theirs):
            self.fates[trio] = Fate(self.place_of(item), item.state)

    def _keep_needed_folders(self) -> bool:
        """A folder that one side deleted stays while it holds something of the other's."""
        needed = {fate.place[0] for fate in self.fates.values()} - self.fates.keys()
        for folder in needed:
            self._keep(folder)
        return bool(needed)

    def _break_a_cycle(self) -> bool:
        """Each side may have moved a folder into the other's. The origin's move stands."""
        reached = {self.top, *(trio for trio, _ in self.top_down())}
        trio = next((trio for trio in self.fates if trio not in reached), None)
        seen = set()
        while trio is not None:
            fate = self.fates[trio]
            if trio in seen and trio.ours and fate.place != self.place_of(trio.ours):
                self._conflict(trio, "moved into a folder that the other side moved into it")
                fate.place = self.place_of(trio.ours)
                return True
            seen.add(trio)
            trio = fate.place[0]
        return False

    def _separate_rivals(self, taken: set[Place]) -> None:
        """Of two that want one name, the one that has it in the origin keeps it."""
        settled = {
            trio
            for trio, fate in self.fates.items()
            if trio.ours and fate.place == self.place_of(trio.ours)
        }
        taken |= {self.fates[trio].place for trio in settled}
        rivals = []
        for trio, fate in self.fates.items():
            if trio not in settled:
                if fate.place in taken:
                    rivals.append((trio, fate))
                taken.add(fate.place)
        for trio, fate in rivals:
            if trio.theirs:
                reason = f"its name is taken in the {self._sides.ours}"
                self.conflicts.append(Conflict(trio.theirs.path, reason))
            endings = (b"", *groups.ENDINGS) if trio in self._following else (b"",)
            fate.place = next(
                (folder, name)
                for folder, name in self._beside(fate.place, max(map(len, endings)))
                if taken.isdisjoint((folder, name + ending) for ending in endings)
            )
            taken.add(fate.place)

    def _beside(self, place: Place, room: int) -> Iterator[Place]:
        folder, name = place
        for number in count(1):
            ending = b"~" + self._sides.label[:100] + (b"~%d" % number if number > 1 else b"")
            yield folder, name[: limits.NAME_BYTES - room - len(ending)] + ending
