"""Uniting what two devices have made of one `.git`. *Theirs* reached the server first.

Every object of either side stays, so it does not matter what one side's `git gc` has dropped.
Refs are compared by value, whether they are loose or packed.
"""

import re
from collections.abc import Callable, Iterable
from itertools import chain
from stat import S_IXUSR
from typing import NamedTuple

from bvfs.namespace import git
from bvfs.namespace.git import GitPart
from bvfs.namespace.groups import GIT
from bvfs.replica.pull.preparation import Preparation
from bvfs.replica.pull.sides import GroupMember, GroupSide, are_alike

_PACKED, _LOGS, _STASH = b"packed-refs", b"logs/", b"refs/stash"
_SUBMODULE = re.compile(rb"((?:modules|worktrees/[^/]+/modules)/.+/)objects", re.DOTALL)
_WORKTREE = re.compile(rb"worktrees/[^/]+(?:/|\Z)")
# What says where one work tree stands: HEAD, the index, and a merge or the like that is under way.
_CHECKOUT = re.compile(
    rb"[A-Z_]+|index|sharedindex\..*|logs/HEAD"
    rb"|(?:rebase-merge|rebase-apply|sequencer|refs/(?:bisect|worktree|rewritten))(?:/.*)?"
)
_NOTES = b"FETCH_HEAD", b"COMMIT_EDITMSG", b"ORIG_HEAD", b"logs/HEAD"  # Nothing depends on them.
_GRAPHS = b"objects/info/commit-graph"  # Its files name each other.


class CannotUnite(Exception):
    pass


class United(NamedTuple):
    """`wanted` is in an order in which git works at each step."""

    wanted: GroupSide
    overruled: GroupSide  # Our hooks and the like that theirs replace.


def unite(sides: Iterable[GroupSide], needs: Preparation, device: str, is_fenced: bool) -> United:
    """Of the base, ours and theirs. If we are fenced, no ref or checkout of theirs may move."""
    inside = [
        {path[len(GIT) + 1 :]: each for path, each in side.items() if not _is_lock(path)}
        for side in sides
    ]
    tops = {m[1] for path in chain(*inside) if (m := _SUBMODULE.fullmatch(path))}
    tops = {top for top in tops if any(top + b"HEAD" in side for side in inside)} | {b""}
    parted = {top: [GroupSide() for _ in inside] for top in tops}
    for number, side in enumerate(inside):
        for path, member in side.items():
            top = max(filter(path.startswith, tops), key=len)
            parted[top][number][path[len(top) :]] = member
    wanted, overruled = GroupSide(), GroupSide()
    for top, (base, ours, theirs) in sorted(parted.items()):
        union = _Union(base, ours, theirs, needs, device.encode(), is_fenced)
        wanted.update((top + path, member) for path, member in union.result().items())
        overruled.update((top + path, member) for path, member in union.overruled.items())
    folders = {p: each for side in inside for p, each in side.items() if each.state.is_folder}
    wanted = _as_tree(wanted, folders)
    return United(
        _below_git(wanted), _below_git({p: m for p, m in overruled.items() if p in wanted})
    )


def is_in_use(side: GroupSide) -> bool:
    return any(map(_is_lock, side))


def _is_lock(path: bytes) -> bool:
    return path.endswith((b".lock", b"/gc.pid", b"/packed-refs.new"))


def _below_git(side: GroupSide) -> GroupSide:
    return {(GIT + b"/" + path).rstrip(b"/"): member for path, member in side.items()}


def _as_tree(members: GroupSide, folders: GroupSide) -> GroupSide:
    """Each with the folders above it. Of a file and a folder of one name, the folder stays."""
    tree = dict(members)
    for path in members:
        while path and not (
            (above := tree.get(path := path.rpartition(b"/")[0])) and above.state.is_folder
        ):
            tree[path] = folders.get(path) or folders[b""]

    def rank(path: bytes) -> tuple[int, bytes]:
        if tree[path].state.is_folder:
            return 0, path
        if git.part_of(GIT + b"/" + path) is GitPart.OBJECT:
            return 1 + path.endswith(b".idx"), path
        return 3 + path.endswith((_PACKED, b"HEAD", b"index")), path

    return {path: tree[path] for path in sorted(tree, key=rank)}


class _Union:
    """Of one repository without its submodules."""

    def __init__(
        self,
        base: GroupSide,
        ours: GroupSide,
        theirs: GroupSide,
        needs: Preparation,
        device: bytes,
        is_fenced: bool,
    ) -> None:
        self._base, self._ours, self._theirs = self._sides = base, ours, theirs
        self._needs, self._device, self._is_fenced = needs, device, is_fenced
        self._paths = sorted({*base, *ours, *theirs})
        self._wanted, self.overruled = GroupSide(), GroupSide()
        self._refs: dict[bytes, bytes] = {}  # What each is to hold.
        self._overtaken: set[bytes] = set()  # Where ours went on from theirs.

    def result(self) -> GroupSide:
        ours, theirs = self._ours, self._theirs
        if not self._has_changed(ours, self._paths):
            return theirs
        if b"HEAD" not in theirs:  # An edit wins over a delete.
            return theirs | ours
        if not (self._is_fenced or self._has_changed(theirs, self._paths)):
            return ours
        if b"HEAD" not in ours:
            return theirs
        formats = {
            re.search(rb"(?i)objectformat\s*=\s*sha256", self._text(s, b"config")) is None
            for s in (ours, theirs)
        }
        if len(formats) > 1 or b"reftable" in self._paths:
            raise CannotUnite
        checkouts: dict[bytes, list[bytes]] = {}
        for path in self._paths:
            if match := _WORKTREE.match(path):
                checkouts.setdefault(match[0].rstrip(b"/") + b"/", []).append(path)
            elif _CHECKOUT.fullmatch(path):
                checkouts.setdefault(b"", []).append(path)
            elif path.startswith(_GRAPHS):
                self._take(theirs, path)
            else:
                self._merge_file(path)
                self._merge_mode(path)
        values = self._values()
        losers = self._merge_refs(*values)
        for top, members in checkouts.items():
            self._merge_checkout(top, members, losers, values)
        for ref, value in losers:
            self._add_loser(ref, value)
        self._write_refs()
        return self._wanted

    def _text(self, side: GroupSide, path: bytes) -> bytes:
        content = side[path].state.content if path in side else None
        return self._needs.read(content) if content else b""

    def _lines(self, path: bytes) -> list[list[bytes]]:
        return [self._text(side, path).splitlines(keepends=True) for side in self._sides]

    def _take(self, side: GroupSide, path: bytes) -> None:
        self._wanted.pop(path, None)
        if path in side:
            self._wanted[path] = side[path]

    def _write(self, path: bytes, text: bytes) -> None:
        for side in self._theirs, self._ours:
            if path in side and side[path].state.is_file and self._text(side, path) == text:
                return self._take(side, path)
        like = self._theirs[b"HEAD"]
        self._wanted[path] = like.holding(self._needs.store(text))

    def _has_changed(self, side: GroupSide, among: Iterable[bytes]) -> bool:
        """Folders come and go with their files, and `git status` only refreshes the index."""
        for path in among:
            old, new = (_file(each.get(path)) for each in (self._base, side))
            if _has_other_mode(old, new):
                return True
            if not are_alike(old, new) and not (
                path.rpartition(b"/")[2] == b"index"
                and git.is_refresh(self._text(self._base, path), self._text(side, path))
            ):
                return True
        return False

    def _merge_file(self, path: bytes) -> None:
        old, our, their = (side.get(path) for side in self._sides)
        if git.is_object(path):
            self._take(self._theirs if their else self._ours, path)
        elif are_alike(old, our) or are_alike(our, their) or not our:
            is_deleted = old and not our and are_alike(old, their)
            self._take(self._ours if is_deleted else self._theirs, path)
        elif are_alike(old, their) or not their:
            self._take(self._ours, path)
        elif path == b"shallow":
            self._write(path, b"".join(sorted({*chain(*self._lines(path)[1:])})))
        else:
            self._take(self._theirs, path)
            if path == b"config":
                self._write(path, _with_new_sections(*(self._text(s, path) for s in self._sides)))
            if our.state.is_file and not path.startswith((b"refs/", _LOGS, _PACKED, b"objects/")):
                self.overruled[path] = our

    def _merge_mode(self, path: bytes) -> None:
        """A hook runs only if it is executable."""
        merged = _file(self._wanted.get(path))
        for side in self._ours, self._theirs:
            if merged and _has_other_mode(_file(self._base.get(path)), _file(side.get(path))):
                state = merged.state._replace(mode=side[path].state.mode)
                self._wanted[path] = merged._replace(state=state)

    def _values(self) -> list[dict[bytes, bytes]]:
        """What each ref holds on each side. A loose one that all have alike is not even read."""
        values = [git.packed_refs(self._text(side, _PACKED)) for side in self._sides]
        for path in self._paths:
            if path.startswith(b"refs/") and not _CHECKOUT.fullmatch(path):
                files = [_file(side.get(path)) for side in self._sides]
                is_settled = all(are_alike(files[0], each) for each in files)
                for side, file, refs in zip(self._sides, files, values, strict=True):
                    if file:
                        refs[path] = b"" if is_settled else self._text(side, path).strip()
        return values

    def _merge_refs(
        self, base: dict[bytes, bytes], ours: dict[bytes, bytes], theirs: dict[bytes, bytes]
    ) -> list[tuple[bytes, bytes]]:
        """Returns our refs that lost, each with its value."""
        self._refs, losers, moved = dict(theirs), [], []
        for ref in sorted({*base, *ours} - {_STASH}):
            old, our, their = base.get(ref), ours.get(ref), theirs.get(ref)
            if our is None and their == old and not self._is_fenced:
                self._refs.pop(ref, None)
            elif our is not None and our not in (old, their):
                moved.append((ref, our, old, their))
        for ref, our, old, their in moved:
            if their is None:
                wins = git.is_free(ref, self._refs)
            elif their == old or self._has_held(self._ours, ref, their):
                wins = not self._is_fenced
                self._overtaken.update([ref] * (wins and their != old))
            else:
                wins = False
            if wins:
                self._refs[ref] = our
                self._take(self._ours, _LOGS + ref)
                continue
            self._take(self._theirs, _LOGS + ref)
            if not (ref.startswith(b"refs/remotes/") or self._has_held(self._theirs, ref, our)):
                losers.append((ref, our))
        self._merge_stash()
        return losers

    def _has_held(self, side: GroupSide, ref: bytes, value: bytes) -> bool:
        """Whether a side's ref has had this value since the two parted, and has gone on."""
        old = set(self._text(self._base, _LOGS + ref).splitlines())
        new = (line for line in self._text(side, _LOGS + ref).splitlines() if line not in old)
        return any(line.split()[1:2] == [value] for line in new)

    def _merge_stash(self) -> None:
        """The stash is its log, and the ref only names the last entry."""
        if all(
            are_alike(self._base.get(_LOGS + _STASH), s.get(_LOGS + _STASH)) for s in self._sides
        ):
            return
        # Dropping an entry rewrites the next one's first field.
        base, ours, theirs = (
            {rest: first for first, _, rest in (line.partition(b" ") for line in lines)}
            for lines in self._lines(_LOGS + _STASH)
        )
        kept = [
            each for each in theirs | ours if each not in base or (each in ours and each in theirs)
        ]
        self._refs.pop(_STASH, None)
        self._wanted.pop(_LOGS + _STASH, None)
        if ids := [each.partition(b" ")[0] for each in kept]:
            before = [b"0" * len(ids[0]), *ids]
            self._write(_LOGS + _STASH, b"".join(map(b" ".join, zip(before, kept, strict=False))))
            self._refs[_STASH] = ids[-1]

    def _merge_checkout(
        self,
        top: bytes,
        members: list[bytes],
        losers: list[tuple[bytes, bytes]],
        values: list[dict[bytes, bytes]],
    ) -> None:
        """All of it comes from one side, which is theirs if that has changed it."""
        old, our, their = (self._text(side, top + b"HEAD").strip() for side in self._sides)
        telling = [path for path in members if path[len(top) :] not in _NOTES]
        branch = git.target_of(our)
        is_ours = self._has_changed(self._ours, telling) and not self._is_fenced
        if is_ours and their:
            is_ahead = our == their and branch in self._overtaken
            has_lost = any(ref == branch for ref, _ in losers)
            is_ours = is_ahead or not (has_lost or self._has_changed(self._theirs, telling))
        for path in members:
            self._take(self._ours if is_ours else self._theirs, path)
        # One side may have deleted the branch that the other is on.
        current = git.target_of(our if is_ours else their)
        value = values[1 if is_ours else 2].get(current or b"")
        if current and value and git.is_free(current, self._refs):
            self._refs[current] = value
        is_known = our in (old, their, *self._refs.values(), *(value for _, value in losers))
        if not is_ours and git.commit_in(our) and not is_known:
            losers.append((git.BRANCHES + b"detached", our))

    def _add_loser(self, ref: bytes, value: bytes) -> None:
        """It stays among its kind, since only a commit can be a branch."""
        kind, _, name = ref.removeprefix(b"refs/").partition(b"/")
        if not git.commit_in(value):
            return
        for new in git.names_for_conflict(name or kind, self._device):
            new = b"refs/%s/%s" % (kind if name else b"heads", new)
            if self._refs.get(new) == value:
                return
            if git.is_free(new, self._refs):
                self._refs[new] = value
                if _LOGS + ref in self._ours:
                    self._wanted[_LOGS + new] = self._ours[_LOGS + ref]
                else:  # Once git has packed the ref, its log shows `status` that it is there.
                    self._write(_LOGS + new, b"")
                return

    def _write_refs(self) -> None:
        """One side's `packed-refs` less what is gone, and a loose ref wherever that is wrong."""
        is_ours = are_alike(self._base.get(_PACKED), self._theirs.get(_PACKED))
        side = self._ours if is_ours and not self._is_fenced else self._theirs
        text = self._text(side, _PACKED)
        packed = git.packed_refs(text)
        self._take(side, _PACKED)
        if gone := packed.keys() - self._refs.keys():
            self._write(_PACKED, git.without_packed(text, gone))
        for path, member in list(self._wanted.items()):
            ref = path.removeprefix(_LOGS)
            if ref.startswith(b"refs/") and not _CHECKOUT.fullmatch(ref):
                is_empty_way = member.state.is_folder and ref.count(b"/") > 1
                if is_empty_way or not (member.state.is_folder or ref in self._refs):
                    del self._wanted[path]
        for ref, value in self._refs.items():
            if value and (ref in self._wanted or packed.get(ref) != value):
                self._write(ref, value + b"\n")


def _file(member: GroupMember | None) -> GroupMember | None:
    return None if member is None or member.state.is_folder else member


def _has_other_mode(old: GroupMember | None, new: GroupMember | None) -> bool:
    if not (old and new and old.state.is_file and new.state.is_file):
        return False
    return bool((old.state.mode ^ new.state.mode) & S_IXUSR)


def _with_new_sections(base: bytes, ours: bytes, theirs: bytes) -> bytes:
    """Their config, and the sections that only we have added, such as a remote's."""
    sections: Callable[[bytes], list[tuple[bytes, bytes]]]
    sections = re.compile(rb"(?ms)^(\[[^\n]*\n)(.*?)(?=^\[|\Z)").findall
    known = {header for header, _ in sections(base) + sections(theirs)}
    new = b"".join(header + body for header, body in sections(ours) if header not in known)
    return theirs + b"\n" * (bool(new) and not theirs.endswith(b"\n")) + new
