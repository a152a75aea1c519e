"""The conflict table: from what a device meant, the plain operations that the tree now allows.

The server settles each intent that is pushed, and a replica settles those that are still pending
when it pulls. Both get the same operations from the same rows.
"""

from functools import cached_property
from itertools import takewhile
from stat import S_IFREG

from blake3 import blake3

from bvfs.catalog import past
from bvfs.catalog.tables import forks, snapshots
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.labels import LabelKind
from bvfs.model.limits import CONFLICT_MARK
from bvfs.model.operations import (
    DropSnapshot,
    Fork,
    Link,
    Make,
    Merged,
    Operation,
    Place,
    Rename,
    Save,
    SetAttrs,
    SetLabel,
    SetXattr,
    TakeSnapshot,
    Unlink,
    loses_content,
    places_in,
)
from bvfs.model.records import EMPTY, Entry, Node
from bvfs.namespace.conflicts.aliases import Whereabouts, conflict_names
from bvfs.namespace.conflicts.intents import Intent, fingerprint, merged_fingerprint
from bvfs.namespace.history import lineage
from bvfs.namespace.labels import inheritance

_UNSEEN = b"unseen"  # No bytes have this fingerprint.


class ConflictResolver(Whereabouts):
    sees_past = True  # If not, no outcome may tell whether a file once had some bytes.

    def settle(self, intent: Intent) -> None:
        """Apply what is left of an intent, which may be nothing. Raises what `apply` raises."""
        self._starts.note(intent)
        op, places = intent.operation, places_in(intent.operation)
        place = intent.place or (places[-1] if places else None)
        if places and intent.makes_way:
            self._first_seen.setdefault(places[0], intent.makes_way)
        if place and intent.saw:
            self._first_seen.setdefault(place, intent.saw)
        self._settle(self._aliases.follow(intent))
        if place and self._aliases.places.get(place) in self._copies:
            self._first_seen.setdefault(place, _UNSEEN)  # A new file has no bytes to go back to.
            self._drop_if_undone(self._aliases.node(op.node), place, op.time)

    @cached_property
    def _first_seen(self) -> dict[Place, bytes]:
        """The fingerprint of what the device first replaced under each name."""
        return {}

    def _drop_if_undone(self, copy: NodeId, place: Place, time: int) -> None:
        """A conflict copy that is back at the bytes from which it began goes to the trash."""
        aliases, node = self._aliases, self._tx.find_node(copy)
        if not (node and node.is_file and node.size and node.links == 1):
            return
        (entry,) = self._tx.entries_of(copy)
        own = entry.parent, entry.name
        is_copy = own in self._copies and aliases.places.get(place) == own
        if is_copy and self._first_seen[place] in map(fingerprint, self.forms_of(node)):
            self._apply(Unlink(time, copy, entry.parent, entry.name))
            del aliases.places[place]
            aliases.nodes = {old: new for old, new in aliases.nodes.items() if new != copy}

    def _settle(self, intent: Intent) -> None:
        op = intent.operation
        node = self._tx.find_node(op.node)
        if isinstance(op, Make):
            if node is None:
                self._make(op)
        elif isinstance(op, Save):
            self._save(intent, op, node)
        elif node is None:
            return
        elif isinstance(op, Link):
            self._link(op, node)
        elif isinstance(op, Unlink):
            self._unlink(intent, op, node)
        elif isinstance(op, Rename):
            (self._exchange if op.exchange else self._rename)(intent, op, node)
        elif isinstance(op, SetLabel):
            self._label(op)
        elif isinstance(op, SetAttrs):
            self._apply(op._replace(node=self._replacement(node).id))
        elif isinstance(op, Merged) and not 0 < op.seq < self._tx.seq:
            # If another device has changed that tree, the base stays for the next merge.
            if intent.saw and intent.saw == merged_fingerprint(self._tx, op, self._tx.head()):
                self._apply(op._replace(seq=self._tx.head()))
        elif remainder := self._remainder(op, node):
            self._apply(remainder)

    def fenced(self, intent: Intent, start: int) -> Intent:
        """Made under a lease that has passed, so it replaces nothing that was there at `start`."""
        self._starts.note(intent)
        op = self._aliases.follow(intent).operation
        lost = loses_content(op) or op.node
        names = self._tx.entries_of(lost, start)
        if not names or (CONFLICT_MARK in names[0].name and self._is_own(names[0])):
            return intent
        return intent._replace(saw=_UNSEEN, makes_way=intent.makes_way and _UNSEEN)

    def _make(self, op: Make) -> None:
        parent = self.living(op.parent, op.time)
        holder = self._tx.child(parent, op.name)
        if holder and self._is_same(holder, op.mode, [op.content] if op.content else [], op.target):
            self._aliases.nodes[op.node] = holder.id
        else:
            parent, name = self.vacant((parent, op.name), op.time, op.mode)
            replaces = self._replaced(op, name == op.name)
            self._apply(op._replace(parent=parent, name=name, replaces=replaces))

    @cached_property
    def _stand_ins(self) -> dict[NodeId, NodeId]:
        """For nodes that the device took off their names, those with the same bytes that went."""
        return {}

    def _replaced(self, op: Make | Link | Rename, got_name: bool) -> NodeId | None:
        """A conflict copy is a file of its own, and takes over from none."""
        return self._stand_ins.get(op.replaces, op.replaces) if op.replaces and got_name else None

    def _link(self, op: Link, node: Node) -> None:
        if node.is_folder and node.links:
            return
        parent = self.living(op.parent, op.time)
        holder = self._tx.child(parent, op.name)
        if node.is_folder and node.links:  # It came back as a folder above `parent`.
            return
        if not holder or not (holder.id == node.id or self._are_same(holder, node)):
            place = self.vacant((parent, op.name), op.time, node.mode)
            self._apply(Link(op.time, node.id, *place, self._replaced(op, place[1] == op.name)))
        elif not node.links:
            self._aliases.nodes[node.id] = holder.id

    def _save(self, intent: Intent, op: Save, node: Node | None) -> None:
        if node and not node.links and self._came_about(intent, op, node):
            return
        if node and intent.place:
            node = self._heir(node, intent.place)
        if node and not node.links and intent.place and self._saw(intent, node):
            self._apply(Link(op.time, node.id, *self.vacant(intent.place, op.time, node.mode)))
            node = self._tx.node(node.id)
        if node and (node.links or not intent.place):
            held = self.forms_of(node)
            if node.version and any(each.manifest == op.content.manifest for each in held):
                self._apply(SetAttrs(max(op.time, node.ctime), node.id, mtime=op.mtime))
                return
            if (
                self._saw(intent, node)
                or not node.is_file
                or any(each.same_bytes(op.content) for each in held)
                or _is_emptied(node, intent.saw)
            ):
                supersedes = op.supersedes and self._saw(intent, node)
                self._apply(op._replace(node=node.id, base=node.version, supersedes=supersedes))
                return
            if not op.content.size:  # An edit wins over an emptying, whichever comes first.
                return
        if not (node and self._came_about(intent, op, node)):
            self._divert(intent, op, node)

    def _came_about(self, intent: Intent, op: Save, node: Node) -> bool:
        """Whether the file has already gone from what the device saw to these bytes, and on."""
        if not self.sees_past:
            return False
        # The device's own emptying may have been dropped, so an earlier one does not stand for it.
        after = op.base if intent.saw == fingerprint(EMPTY) else 0
        contents = EMPTY, *(v.content for v in self._tx.versions(node.id) if v.number > after)
        marks = list(map(fingerprint, contents))
        since_seen = takewhile(lambda mark: mark != intent.saw, reversed(marks))
        return intent.saw in marks and fingerprint(op.content) in since_seen

    def _divert(self, intent: Intent, op: Save, node: Node | None) -> None:
        """Give a save a node of its own, beside the one that it was meant for."""
        names = self._tx.entries_of(node.id) if node else []
        place = intent.place or (ROOT, op.node.hex().encode())
        if names and not any((entry.parent, entry.name) == place for entry in names):
            place = names[0].parent, names[0].name
        like = node or self._tx.node(ROOT)
        mode = node.mode if node else S_IFREG | 0o600
        xattrs = tuple(self._xattrs_of(node).items()) if node else ()
        # Not random: a step of a catalog must do the same each time that it runs.
        copy = op.node[:9] + blake3(op.node + b"%d %d" % (op.time, self._tx.seq)).digest(7)
        make = Make(op.time, copy, *place, mode, like.uid, like.gid, xattrs=xattrs, mtime=op.mtime)
        self._make(make._replace(content=op.content, app_data=op.app_data, source=op.source))
        self._aliases.nodes[op.node] = self._aliases.node(copy)

    def _xattrs_of(self, node: Node) -> dict[bytes, bytes]:
        return self._tx.xattrs(node)

    def _unlink(self, intent: Intent, op: Unlink, node: Node) -> None:
        node = self._heir(node, (op.parent, op.name))
        entry = self._entry(intent, node, (op.parent, op.name))
        if entry is None or (node.is_folder and self._tx.has_entries(node.id)):
            return
        self._follow_for_save(intent, op, entry)
        is_edited = node.is_file and node.links == 1 and not self._saw(intent, node)
        # Of an editor's save, this may be the first step, or the last one that drops its backup.
        is_for_save = intent.makes_way or (is_edited and self._edited(entry, node) < entry.since)
        if is_edited and not (is_for_save and _is_emptied(node, intent.saw)):
            self._put_back(entry, node, op.time)
        else:
            self._stand_ins[op.node] = node.id
            self._apply(op._replace(node=node.id, parent=entry.parent, name=entry.name))

    def _edited(self, entry: Entry, node: Node) -> int:
        return self._tx.version(node.id, node.version).seq if node.version else entry.since

    def _put_back(self, entry: Entry, node: Node, time: int) -> None:
        """An edit wins over a delete, under the name that it was edited at."""
        edited, old = self._edited(entry, node), entry
        # Only this device's renames are undone: the editor's own may be the end of its save.
        while edited < old.since and self._is_own(old):
            if not (earlier := past.entry_closed(self._tx, node.id, old.since)):
                break
            old = earlier
        if (old.parent, old.name) != (entry.parent, entry.name):
            parent = self.living(old.parent, time)
            place = parent, self._free_name(parent, old.name, time, node.mode)
            self._apply(Rename(time, node.id, entry.parent, entry.name, *place))

    def _is_own(self, entry: Entry) -> bool:
        return self._tx.change(entry.since).device == self._tx.device

    def _rename(self, intent: Intent, op: Rename, node: Node) -> None:
        heir = self._heir(node, (op.parent, op.name))
        # The other folder may be shared, so a mere namesake does not go there in this file's stead.
        stays = op.new_parent == op.parent or heir.id == node.id
        if stays or lineage.latest(self._tx, node.id, 0) == heir.id:
            node = heir
        elif node.links:  # Only its backup is left.
            return
        source = self._entry(intent, node, (op.parent, op.name))
        if source is None:
            return
        self._follow_for_save(intent, op, source)
        is_edited = intent.makes_way not in (None, *map(fingerprint, self.forms_of(node)))
        if is_edited and not _is_emptied(node, intent.makes_way):
            return  # The edit keeps the name, so the save that follows gets a conflict name.
        place = (op.new_parent, op.new_name) if intent.makes_way else self._destination(op, node)
        if self._lies_in(place[0], node):
            return
        if node.id != op.node:
            self._aliases.nodes[op.node] = node.id
        place = self.living(place[0], op.time), place[1]
        holder = self._tx.child(*place)
        if (holder and holder.id == node.id) or self._lies_in(place[0], node):
            return
        replaces = self._replaced(op, node.id == op.node)
        if holder and not self._may_replace(intent, op, node, holder):
            place, holder, replaces = self.vacant(place, op.time, node.mode), None, None
        other = holder.id if holder else None
        if holder and replaces and replaces == op.other and self._saw(intent, holder):
            replaces = other
        left = source.parent, source.name
        self._apply(Rename(op.time, node.id, *left, *place, other, replaces=replaces))

    def _destination(self, op: Rename, node: Node) -> Place:
        """A save that replaces a file follows that file, if another device has renamed it."""
        place = op.new_parent, op.new_name
        other = self._tx.find_node(op.other) if op.other else None
        if other and other.is_file and other.links == 1 and node.is_file:
            holder = self._tx.child(*place)
            if not (holder and holder.id == other.id) and self._heir(other, place).id == other.id:
                (entry,) = self._tx.entries_of(other.id)
                if not self._is_own(entry):  # Or else it is a backup, made by a hard link.
                    self._aliases.places[place] = entry.parent, entry.name
                    return entry.parent, entry.name
        return place

    def _may_replace(self, intent: Intent, op: Rename, node: Node, holder: Node) -> bool:
        if holder.is_folder or node.is_folder:
            same_kind = holder.is_folder == node.is_folder
            return holder.id == op.other and same_kind and not self._tx.has_entries(holder.id)
        if holder.is_file:
            is_edit = node.is_file and _is_emptied(holder, intent.saw)
            return is_edit or self._saw(intent, holder) or self._are_same(holder, node)
        return holder.id == op.other or self._are_same(holder, node)

    def _exchange(self, intent: Intent, op: Rename, node: Node) -> None:
        other = self._tx.find_node(op.other or b"")
        first = self._entry(intent, node, (op.parent, op.name))
        second = other and self._entry(intent, other, (op.new_parent, op.new_name))
        if first and other and second:
            if not self._lies_in(second.parent, node) and not self._lies_in(first.parent, other):
                places = first.parent, first.name, second.parent, second.name
                self._apply(Rename(op.time, node.id, *places, other.id, True, op.replaces))
        elif first:
            self._rename(Intent(op, only_name=True), op._replace(other=None), node)
        elif other and second:
            back = Rename(op.time, other.id, second.parent, second.name, op.parent, op.name)
            self._rename(Intent(back), back, other)

    def _label(self, op: SetLabel) -> None:
        """It goes to the files that other devices' saves have put in the place of those meant."""
        op = op._replace(node=inheritance.successor(self._tx, op.node))
        if op.kind == LabelKind.LINK:
            op = op._replace(name=inheritance.successor(self._tx, self._aliases.node(op.name)))
            if op.name == op.node or self._tx.find_node(op.name) is None:
                return
        self._apply(op)

    def _replacement(self, node: Node) -> Node:
        """The file that another device has saved in a deleted one's place; or else that one."""
        if node.links or not node.is_file:
            return node
        heir = self._tx.node(inheritance.successor(self._tx, node.id))
        names = self._tx.entries_of(heir.id) if heir.is_file else []
        return heir if names and not self._is_own(names[0]) else node

    def _remainder(self, op: Operation, node: Node) -> Operation | None:
        """For operations that take no name in the tree, the later wins."""
        tx = self._tx
        if isinstance(op, SetXattr) and op.value is None:
            return op if op.name in tx.xattrs(node) else None
        if isinstance(op, Fork):
            return None if forks.find(tx, op.node) else op
        if isinstance(op, DropSnapshot):
            return op if snapshots.find(tx, op.name) else None
        if isinstance(op, TakeSnapshot) and snapshots.find(tx, op.name):
            names = conflict_names(op.name.encode(), self._device, op.time, is_file=False)
            free = (name for name in map(bytes.decode, names) if not snapshots.find(tx, name))
            return op._replace(name=next(free))
        return op

    def _follow_for_save(self, intent: Intent, op: Unlink | Rename, entry: Entry) -> None:
        if intent.makes_way and (entry.parent, entry.name) != (op.parent, op.name):
            self._aliases.places[op.parent, op.name] = entry.parent, entry.name


def _is_emptied(node: Node, seen: bytes | None) -> bool:
    """Whether an edit of the bytes with this fingerprint finds no other bytes in its way."""
    return not node.size and seen not in (None, _UNSEEN)
