"""Settling a file's conflict copies: finding the sides, merging them, or keeping one."""

import errno
from collections.abc import Iterator
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model import limits
from bvfs.model.errors import PlainError, Refused
from bvfs.model.ids import NOW, NodeId
from bvfs.model.operations import Operation, Rename, Save
from bvfs.model.records import EMPTY, Content, Node
from bvfs.model.text import shown
from bvfs.namespace import git, groups, paths
from bvfs.namespace.conflicts import copies
from bvfs.namespace.conflicts.intents import fingerprint
from bvfs.namespace.history.chains import Chains
from bvfs.namespace.plans.merge.values import ContentAccess, mergeable_text
from bvfs.namespace.plans.moves import plan_move, plan_removal
from bvfs.namespace.textdiff import merge_text

_KEEP_ONE = "Choose a side with --keep"


class Rival(NamedTuple):
    """The file, or one of its copies."""

    path: bytes
    node: Node
    author: str
    time: int
    devices: frozenset[bytes]  # Those that made it: for the file, all since the sides parted.


class Blend(NamedTuple):
    plan: list[Operation]
    text: bytes | None  # Merged lines, not yet stored, in place of the content that it saves.
    is_clean: bool


class Dispute:
    """A file with all of its copies, or with the one that `path` names. It reads the present."""

    def __init__(self, rows: Rows, path: bytes, content: ContentAccess) -> None:
        self._rows, self._content = rows, content
        if git.split(path):
            cause = f"{shown(path)} belongs to a git repository"
            next_step = "Merge its sync-conflict branch with `git merge`, then `git branch -d` that"
            if b"/refs/tags/" in path:
                next_step = "Choose one of the two tags, and delete the other with `git tag -d`"
            raise PlainError(errno.EINVAL, cause, hint=next_step)
        if (database := groups.database_name(path)) and self._is_database(database):
            path = database
        self._folder, name = paths.place(rows, path)
        above, names = paths.split(path)[0], list(self._names())
        if not (found := [each for each in names if copies.is_copy_of(each, name)]):
            paths.require(rows, path)
            if not (original := copies.original_name(name)):
                cause = f"{shown(path)} is no conflict copy, and has none"
                raise PlainError(errno.ENOENT, cause, hint="`bvfs status --list` names the copies")
            fitting = [each for each in names if copies.is_copy_of(name, each)]
            found, name = [name], fitting[0] if len(fitting) == 1 else original
        self.path = paths.join(above, name)
        self._namings = {
            paths.join(above, each): copies.naming(rows, self._folder, each) for each in found
        }
        in_order = sorted(self._namings.items(), key=lambda item: item[1].seq)
        self.copies = [self._rival(each, {change.device}) for each, change in in_order]
        self.file = self._rival(self.path, self._savers()) if paths.find(rows, self.path) else None

    @property
    def sides(self) -> list[Rival]:
        return [self.file, *self.copies] if self.file else self.copies

    def _names(self) -> Iterator[bytes]:
        after = b""
        while page := self._rows.listing(self._folder, after):
            yield from (name for name, _ in page)
            after = page[-1][0]

    def _is_database(self, path: bytes) -> bool:
        node = paths.find(self._rows, path)
        return groups.counts_as_database(self._rows, node, self._content.stream)

    def _rival(self, path: bytes, devices: set[bytes]) -> Rival:
        rows, node = self._rows, paths.require(self._rows, path)
        if node.version:
            version = rows.version(node.id, node.version)
            return Rival(path, node, version.author, version.time, frozenset(devices))
        made = rows.change(past.entries_ever(rows, node.id)[0].since)
        return Rival(path, node, made.author, made.time, frozenset(devices))

    def _past(self) -> Iterator[tuple[int, Content | None]]:
        """The file's versions, the latest first, with those of the files that it replaced."""
        for node in dict.fromkeys(e.node for e in reversed(Chains(self._rows).of(self.path))):
            yield from ((each.seq, each.content) for each in reversed(self._rows.versions(node)))

    def _savers(self) -> set[bytes]:
        rows, seqs = self._rows, []
        starts = set(filter(None, map(copies.started_from, self._namings.values())))
        for seq, content in self._past():
            starts.discard(fingerprint(content))
            if not starts:
                break
            seqs.append(seq)
        if starts or not seqs:
            node = paths.require(rows, self.path)
            latest = rows.version(node.id, node.version).seq if node.version else None
            seqs = [latest or past.entries_ever(rows, node.id)[0].since]
        return {rows.change(seq).device for seq in seqs}

    def _base(self, copy: Rival) -> Content:
        """Two files that were made apart have nothing in common."""
        start = copies.started_from(self._namings[copy.path])
        if start in (None, fingerprint(EMPTY)):
            return EMPTY
        for _, content in self._past():
            if content and fingerprint(content) == start:
                return content
        cause = f"The version of {shown(self.path)} that both sides started from was pruned"
        raise PlainError(
            errno.ENODATA, cause, "Choose a side", hint=f"{_KEEP_ONE}, or merge them by hand"
        )

    def unmergeable(self) -> Rival | None:
        """A side that is a database, or no file."""
        found = (s for s in self.sides if not s.node.is_file or self._is_database(s.path))
        return next(found, None)

    def plan_merging(self, time: int) -> Blend:
        """The copies go last, so a plan that is cut short loses nothing."""
        if self.file is None:
            raise Refused(errno.ENOENT, self.path, "Choose a side", hint=_KEEP_ONE)
        if side := self.unmergeable():
            kind = "a database" if side.node.is_file else "not a file"
            cause = f"{shown(side.path)} is {kind}, so it has no lines to merge"
            raise PlainError(errno.EINVAL, cause, "Choose a side", hint=_KEEP_ONE)
        body: Content | bytes = self._rows.content(self.file.node)
        is_clean, same = True, self._content.same
        for copy in self.copies:
            theirs = self._rows.content(copy.node)
            if isinstance(body, Content) and same(body, theirs):
                continue
            if (base := self._base(copy)).same_bytes(theirs):
                continue
            if isinstance(body, Content) and base.same_bytes(body):
                body = theirs
                continue
            texts = self._text(base), self._text(body), self._text(theirs)
            labels = (shown(paths.split(each)[1]).encode() for each in (copy.path, self.path))
            body, fits = merge_text(*texts, *labels)
            is_clean &= fits
        file, rest = self.file.node, self._dropping(self.copies, time)
        if isinstance(body, Content):
            return Blend(self._save(file, body, time) + rest, None, is_clean)
        return Blend([Save(time, file.id, file.version, EMPTY, time), *rest], body, is_clean)

    def _text(self, body: Content | bytes) -> bytes:
        text = body if isinstance(body, bytes) else mergeable_text(body, self._content)
        if text is None:
            most = limits.MERGED_TEXT_BYTES // limits.MIB
            cause = f"{shown(self.path)} cannot be merged: it is binary, UTF-16, or over {most} MiB"
            raise PlainError(errno.EINVAL, cause, "Choose a side", hint=_KEEP_ONE)
        return text

    def plan_keeping(self, kept: Rival, time: int) -> list[Operation]:
        """It needs no bytes. A file keeps its node, and with that its shares and its labels."""
        rows, file = self._rows, self.file
        losers = [each for each in self.copies if each is not kept]
        if kept is file:
            return self._dropping(losers, time)
        # The file's logs go first: beside the other database, they would ruin it.
        plan = self._removing(self._companions(self.path), time)
        moving = [each for each in self._companions(kept.path) if each.endswith(groups.LOGS)]
        leaving = [each for each in self._companions(kept.path) if each not in moving]
        if file and file.node.is_file and kept.node.is_file:
            plan += self._save(file.node, rows.content(kept.node), time, kept.node.id)
            leaving.append(kept.path)
        else:
            plan += self._removing([self.path] if file else [], time)
            moving.insert(0, kept.path)
        for path in moving:
            places = *paths.place(rows, path), *paths.place(rows, self._in_place_of(kept, path))
            plan.append(Rename(time, paths.require(rows, path).id, *places))
        return plan + self._removing(leaving, time) + self._dropping(losers, time)

    def plan_parting(self, copy: Rival, name: bytes, time: int) -> list[Operation]:
        """The copy stays, as a file of its own under a name that is free."""
        target = paths.join(paths.split(self.path)[0], name)
        return [
            plan_move(self._rows, NOW, path, target + path.removeprefix(copy.path), time)
            for path in (copy.path, *self._companions(copy.path))
        ]

    def _in_place_of(self, kept: Rival, member: bytes) -> bytes:
        return self.path + member.removeprefix(kept.path)

    def _save(
        self, file: Node, content: Content, time: int, source: NodeId | None = None
    ) -> list[Operation]:
        if self._rows.content(file).same_bytes(content):
            return []
        return [Save(time, file.id, file.version, content, time, source=source)]

    def _companions(self, path: bytes) -> list[bytes]:
        """A note named `x-journal` is no companion of a note named `x`."""
        if not any(self._is_database(side.path) for side in self.sides):
            return []
        return [each for each in groups.members(path)[1:] if paths.find(self._rows, each)]

    def _dropping(self, losers: list[Rival], time: int) -> list[Operation]:
        gone = [path for each in losers for path in (*self._companions(each.path), each.path)]
        return self._removing(gone, time)

    def _removing(self, gone: list[bytes], time: int) -> list[Operation]:
        return [op for path in gone for op in plan_removal(self._rows, NOW, path, time, time)]
