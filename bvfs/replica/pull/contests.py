"""Settling, in a rebase, the groups that both this device and another have changed.

Three sides decide: the *base* on which the pending changes were made, *ours* with them, and
*theirs*, which the server has. A database that loses goes on as a conflict copy, on which its
pending changes are made again. A repository's changes give way to the union of the two sides.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import Activity
from bvfs.model.ids import NodeId
from bvfs.model.operations import Link, Make, Operation, Place, Rename, Save, Unlink, places_in
from bvfs.model.records import Content
from bvfs.namespace import groups
from bvfs.namespace.conflicts import grouping
from bvfs.namespace.conflicts.aliases import Apply
from bvfs.namespace.conflicts.conflict_table import ConflictResolver
from bvfs.namespace.conflicts.grouping import Grouping
from bvfs.namespace.conflicts.intents import Aliases, Intent, content_of, fingerprint
from bvfs.namespace.groups import GIT
from bvfs.protocol.replica_state import ReplicaState
from bvfs.replica.pull import repositories
from bvfs.replica.pull.preparation import Preparation, TextGone
from bvfs.replica.pull.sides import (
    GroupMember,
    GroupSide,
    SideWriter,
    are_alike,
    derived_id,
    removals,
    side_of,
)
from bvfs.replica.pull.vanished import ResolverAfterForgetting, Traces
from bvfs.replica.push.queue import Pending


@dataclass
class _Contest:
    place: Place
    changes: list[Pending] = field(default_factory=list)  # None is of an index alone.
    has_unsaved_writes: bool = False
    has_moves: bool = False  # Something came from outside the group, or left it.
    had_log: bool = False
    base: GroupSide = field(default_factory=dict)
    ours: GroupSide = field(default_factory=dict)
    early: dict[bytes, Content] = field(default_factory=dict)  # May have gone with a `Make`.
    is_decided: bool = False
    is_replaced: bool = False  # Its changes are not made again.

    @property
    def is_repository(self) -> bool:
        return self.place[1] == GIT

    @property
    def names(self) -> list[bytes]:
        return [GIT] if self.is_repository else groups.members(self.place[1])


class Contests:
    """Make it before the provisional rows are dropped. `unsaved` are the files with spools."""

    def __init__(
        self,
        tx: Transaction,
        state: ReplicaState,
        waiting: list[Pending],
        unsaved: Iterable[NodeId],
        needs: Preparation,
    ) -> None:
        self._tx, self._state, self._needs = tx, state, needs
        self._all: dict[Place, _Contest] = {}
        self._at: dict[int, list[Place | None]] = {}  # By seq, as `Grouping` gives them.
        self._left: dict[int, GroupSide] = {}  # What a change took out of a repository.
        self._entered: dict[int, list[Intent]] = defaultdict(list)  # Removes what one put in.
        self._written = {each.intent.operation.node for each in waiting if _has_bytes(each)}
        self._erased: dict[NodeId, bool] = {}  # Each with whether it is a database, and no log.
        sorter = Grouping(tx, with_index=True)
        for each in waiting:
            tx.trim()
            if any(found := sorter.of(each.seq, each.intent.operation)):
                self._at[each.seq] = found
                self._note(each, found)
        for node in unsaved:
            for entry in tx.entries_of(node):
                group = sorter.at((entry.parent, entry.name), [node], tx.head())
                if group and group[1] != GIT and not entry.name.endswith(groups.INDEX):
                    self._contest(group).has_unsaved_writes = True
        for contest in self._all.values():
            if contest.place in needs.groups:
                self._note_sides(contest)

    def _contest(self, group: Place) -> _Contest:
        return self._all.setdefault(group, _Contest(group))

    def _note(self, each: Pending, found: list[Place | None]) -> None:
        op = each.intent.operation
        names = [name for _, name in places_in(op)] or [
            entry.name for entry in self._tx.entries_of(op.node, each.seq)
        ]
        for group in filter(None, dict.fromkeys(found)):
            contest = self._contest(group)
            if contest.is_repository or not all(name.endswith(groups.INDEX) for name in names):
                contest.changes.append(each)
                contest.has_moves |= isinstance(op, Link | Rename)
        if isinstance(op, Link | Rename) and self._needs.groups:
            self._note_move(each.seq, op, found)

    def _note_move(self, seq: int, op: Link | Rename, found: list[Place | None]) -> None:
        """Half of a move into or out of a repository lies outside it, and must still be made."""
        tx = self._tx
        if isinstance(op, Rename) and found[0] != found[1]:
            folder, name = op.new_parent, op.new_name
            if found[0] in self._needs.groups:
                self._left[seq] = side_of(tx, folder, [name], seq)
            if found[1] in self._needs.groups:
                for gone in removals(tx, (op.parent, op.name), op.time, seq - 1):
                    saw = fingerprint(content_of(tx, tx.node(gone.node, seq - 1)))
                    self._entered[seq].append(Intent(gone, saw))

    def _note_sides(self, contest: _Contest) -> None:
        tx, folder = self._tx, contest.place[0]
        start = contest.changes[0].seq - 1 if contest.changes else tx.head()
        contest.base = side_of(tx, folder, contest.names, start)
        contest.ours = side_of(tx, folder, contest.names)
        contest.had_log = grouping.had_log(tx, contest.place)
        for path, member in contest.base.items():
            is_new = not tx.node(member.node, start).version and tx.node(member.node).version
            if is_new and (first := tx.version(member.node, 1).content):
                contest.early[path] = first

    def begin(
        self,
        aliases: Aliases,
        apply: Callable[[Operation, Activity], None],
        device: str,
        vanished: Traces | None,
    ) -> None:
        """The server's rows are loaded. `vanished` is None if it has forgotten nothing."""
        self._aliases, self._device = aliases, device
        self._apply: Apply = lambda op: apply(op, self._needs.by)
        self._resolver = ResolverAfterForgetting(self._tx, device, aliases, self._apply)
        self._resolver.vanished = {} if vanished is None else vanished
        # A guest's journal does not tell who made a change, and a forgotten change tells nothing.
        self._is_blind = self._state.is_view or vanished is not None
        self._resolver.top = self._state.top

    def settle(self, each: Pending, resolver: ResolverAfterForgetting) -> None:
        """In place of the resolver's own."""
        found = self._at.get(each.seq, [])
        contests = [self._all[group] for group in filter(None, dict.fromkeys(found))]
        for contest in contests:
            self._decide(contest)
        replaced = [bool(group and self._all[group].is_replaced) for group in found]
        op = each.intent.operation
        if op.node in self._erased:
            if self._erased[op.node]:
                resolver.drop(op)
        elif not any(replaced):
            self._replay(each, resolver)
        elif isinstance(op, Rename) and not replaced[0]:
            for intent in self._entered[each.seq]:
                self._resolver.settle(intent)
        elif isinstance(op, Rename) and not replaced[1]:
            self._put_beside(self._left[each.seq], (op.new_parent, op.new_name))
        elif not contests[0].is_repository and not self._is_of_content(each, contests[0]):
            self._replay(each, resolver)
        for contest in contests:
            if contest.is_repository and contest.is_replaced and each is contest.changes[-1]:
                self._unite(contest)

    def _replay(self, each: Pending, resolver: ConflictResolver) -> None:
        """`git clone` links another repository's objects, which may not have been made yet."""
        op = each.intent.operation
        is_early = isinstance(op, Link) and not self._tx.find_node(self._aliases.node(op.node))
        if is_early and (member := self._ours_by_node.get(op.node)):
            (place,) = places_in(op)
            self._put_beside({place[1]: member}, place)
        else:
            resolver.settle(each.intent)

    @cached_property
    def _ours_by_node(self) -> dict[NodeId, GroupMember]:
        return {each.node: each for contest in self._all.values() for each in contest.ours.values()}

    def _is_of_content(self, each: Pending, contest: _Contest) -> bool:
        is_own = any(each is change for change in contest.changes)
        return is_own and isinstance(each.intent.operation, Make | Save | Unlink)

    def finish(self) -> None:
        """Some groups have only unsaved writes."""
        for contest in self._all.values():
            self._decide(contest)

    @cached_property
    def _changed(self) -> set[Place]:
        return grouping.changed_elsewhere(self._tx, self._state.cursor, self._tx.device)

    def _decide(self, contest: _Contest) -> None:
        if contest.is_decided or not (contest.changes or contest.has_unsaved_writes):
            return
        contest.is_decided = True
        place, folder = contest.place, self._aliases.node(contest.place[0])
        if place not in self._needs.groups:
            if self._is_blind or folder != place[0] or place in self._changed:
                self._needs.want(place)
            return
        theirs = side_of(self._tx, folder, contest.names)
        for path, content in contest.early.items():
            if are_alike(sent := contest.base[path].holding(content), theirs.get(path)):
                contest.base[path] = sent
        if contest.is_repository:
            tops = (side.get(GIT) for side in (contest.base, contest.ours))
            is_folder = any(top and top.state.is_folder for top in tops)
            is_changed = is_folder and not _are_equal(contest.base, theirs)
            contest.is_replaced = is_changed or place in self._needs.fenced
        else:
            self._decide_database(contest, theirs)

    def _decide_database(self, contest: _Contest, present: GroupSide) -> None:
        is_fenced = contest.place in self._needs.fenced
        folder, name = self._aliases.node(contest.place[0]), contest.place[1]
        if not (is_fenced or contest.had_log or grouping.had_log(self._tx, (folder, name))):
            return  # It is one file, so the conflict table keeps it whole.
        sides = contest.base, contest.ours, present
        are_files = all(member.state.is_file for side in sides for member in side.values())
        if not (is_fenced or (are_files and any(name in side for side in sides))):
            return  # Only its name is like a log's.
        base, ours, theirs = map(_holding_rows, sides)
        is_bare = not (contest.has_moves or contest.has_unsaved_writes)
        if not is_fenced and _are_equal(base, theirs):
            self._conform(contest, present, contest.base)  # Empty logs may have come or gone.
        elif is_bare and (_are_equal(base, ours) or self._came_about(contest, ours, theirs)):
            contest.is_replaced = True
        elif not (is_fenced or contest.has_moves) and self._went_on_from(contest, theirs):
            contest.is_replaced = True
            self._conform(contest, present, contest.ours)
        elif self._is_erased(contest) and (nodes := self._only_moved(contest)):
            self._erased |= {node: node == contest.base[name].node for node in nodes}
        else:
            self._divert(contest, present)

    def _is_erased(self, contest: _Contest) -> bool:
        """Whether the server has erased the version of the database that this device began with."""
        if not (member := contest.base.get(contest.place[1])):
            return False
        if member.node in self._resolver.vanished:
            return True
        known = [each for each in self._tx.versions(member.node) if each.seq <= self._state.sent]
        return bool(known) and known[-1].content is None

    def _only_moved(self, contest: _Contest) -> set[NodeId]:
        """Its files, with the empty logs that it got. None if it has new bytes, under any name."""
        nodes, way = {member.node for member in contest.base.values()}, {contest.place: contest}
        changes = {each.seq: each for other in self._all.values() for each in other.changes}
        for seq in sorted(changes):
            op, places = changes[seq].intent.operation, list(filter(None, self._at[seq]))
            if way.keys().isdisjoint(places):
                continue
            way |= {place: self._all[place] for place in places}
            if isinstance(op, Make) and groups.database_name(op.name):
                nodes.add(op.node)
            replaces = isinstance(op, Rename) and op.other and op.other not in nodes
            if op.node not in nodes or replaces or isinstance(op, Link):
                return set()
        is_open = any(each.has_unsaved_writes for each in way.values())
        return set() if is_open or nodes & self._written else nodes

    def _came_about(self, contest: _Contest, ours: GroupSide, theirs: GroupSide) -> bool:
        """Whether theirs has been what ours is, as when both send again what a server lost."""

        def has_held(path: bytes, member: GroupMember) -> bool:
            versions = self._tx.versions(self._aliases.node(member.node))
            since = (each.content for each in versions if each.seq > self._state.cursor)
            held = [contest.base.get(path), *(member.holding(each) for each in since if each)]
            return any(are_alike(member, each) for each in held)

        has_all = contest.place[1] in ours and all(has_held(*each) for each in ours.items())
        return has_all or _are_equal(ours, theirs)

    def _went_on_from(self, contest: _Contest, theirs: GroupSide) -> bool:
        """Whether ours has held all that theirs holds."""
        saved = [each.content for each in contest.changes if each.content]
        return contest.place[1] in theirs and all(
            any(
                are_alike(member, each)
                for each in (contest.base.get(path), *map(member.holding, saved))
            )
            for path, member in theirs.items()
        )

    def _writer(self, folder: NodeId) -> SideWriter:
        time = self._needs.time
        folder = self._resolver.living(self._aliases.node(folder), time)
        return SideWriter(self._tx, self._apply, folder, time)

    def _conform(self, contest: _Contest, present: GroupSide, wanted: GroupSide) -> None:
        present, wanted = (
            {name: each for name, each in side.items() if not name.endswith(groups.INDEX)}
            for side in (present, wanted)
        )
        if present or wanted:
            self._aliases.nodes.update(self._writer(contest.place[0]).conform(present, wanted))

    def _divert(self, contest: _Contest, present: GroupSide) -> None:
        """The base gets new nodes, which the pending changes and the open handles then follow."""
        folder, name = contest.place
        if not (contest.ours or contest.has_moves):
            contest.is_replaced = True  # An edit wins over a delete.
            return
        if contest.has_unsaved_writes and name + groups.JOURNAL in contest.ours:
            self._needs.want_quiet()  # To commit, SQLite deletes the journal by its old name.
        writer, folder = self._writer(folder), self._aliases.node(folder)
        must_leave = contest.place in self._needs.fenced
        copy = self._resolver.free_for_database((folder, name), self._needs.time, must_leave)
        for old, new in zip(contest.names, groups.members(copy), strict=True):
            if old != new:
                self._aliases.places[folder, old] = folder, new
            elif old in present:
                continue
            if member := contest.base.get(old):
                fresh = member._replace(node=derived_id(member.node, self._tx.head()))
                self._aliases.nodes[member.node] = writer.put(new, fresh)

    def _unite(self, contest: _Contest) -> None:
        needs, folder = self._needs, contest.place[0]
        if repositories.is_in_use(contest.ours):
            needs.want_quiet()  # Git checks a ref's old value only as it takes the lock.
        if contest.ours and not self._tx.child(self._aliases.node(folder), GIT):
            self._writer(folder)  # Another folder may have taken the place of this one.
        theirs = side_of(self._tx, self._aliases.node(folder), [GIT])
        sides = contest.base, contest.ours, theirs
        try:
            if any(GIT in side and not side[GIT].state.is_folder for side in sides[1:]):
                raise repositories.CannotUnite
            united = repositories.unite(sides, needs, self._device, contest.place in needs.fenced)
        except (repositories.CannotUnite, TextGone):
            return self._put_beside(contest.ours, contest.place)
        if (theirs or united.wanted) and not needs.is_lacking:
            writer = self._writer(folder)
            for path, member in united.overruled.items():  # So the file's history has them.
                writer.put(path, member)
            writer.conform(theirs, united.wanted)

    def _put_beside(self, side: GroupSide, wanted: Place) -> None:
        """Under its name, or a conflict name if that is taken."""
        if top := side.get(name := wanted[1]):
            place = self._aliases.place(*wanted)
            folder, new = self._resolver.vacant(place, self._needs.time, top.state.mode)
            renamed = {new + path[len(name) :]: member for path, member in side.items()}
            self._aliases.nodes.update(self._writer(folder).conform({}, renamed))


def _has_bytes(change: Pending) -> bool:
    """An index has none of the database's rows."""
    place = change.intent.place
    is_index = place is not None and place[1].endswith(groups.INDEX)
    return change.content is not None and change.content.size > 0 and not is_index


def _are_equal(one: GroupSide, other: GroupSide) -> bool:
    return all(are_alike(one.get(path), other.get(path)) for path in {*one, *other})


def _holding_rows(side: GroupSide) -> GroupSide:
    """Without the index and empty logs, which merely opening a database leaves."""
    return {
        name: member
        for name, member in side.items()
        if not name.endswith(groups.INDEX)
        and not (
            name.endswith(groups.LOGS) and member.state.content and not member.state.content.size
        )
    }
