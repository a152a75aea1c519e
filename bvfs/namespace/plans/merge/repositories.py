"""Bringing the commits of one git repository to another: its objects, and branches that name them.

Nothing else crosses, and no branch of the receiver's own moves. Its index and HEAD stay true.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import chain
from stat import S_IFREG
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId, new_id
from bvfs.model.operations import Operation, Save
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.namespace import git, git_objects, groups, paths
from bvfs.namespace.git import BRANCHES, GitPart
from bvfs.namespace.plans.merge.values import StoreText
from bvfs.namespace.plans.states import NodeState, make, state_of

_DETACHED = b"detached"
_ALTERNATES = b"objects/info/alternates"
_PACKS = b"objects/pack/"
_CONFIG = b"[core]\n\trepositoryformatversion = %d\n\tbare = false\n"
_SHA256 = b"[extensions]\n\tobjectformat = sha256\n"
_SHA1_DIGITS = 40


class BroughtBranch(NamedTuple):
    repository: bytes  # The path of its `.git`, from the top of the merge.
    branch: bytes
    source: bytes  # Its name where it came from.
    commit: bytes


class LeftBehind(NamedTuple):
    path: bytes
    reason: str


class Repository:
    """A `.git`, or a submodule's folder in one, at a seq. Links in it are never followed."""

    def __init__(self, rows: Rows, stream: groups.Stream, top: NodeId | None, seq: int) -> None:
        self.rows, self._stream, self.seq = rows, stream, seq
        self.top = rows.find_node(top, seq) if top else None

    def at(self, seq: int) -> "Repository":
        return Repository(self.rows, self._stream, self.top.id if self.top else None, seq)

    def inner(self, path: bytes) -> "Repository":
        node = self.find(path)
        return Repository(self.rows, self._stream, node.id if node else None, self.seq)

    def find(self, path: bytes) -> Node | None:
        node = self.top
        for name in paths.parts(path):
            node = self.rows.child(node.id, name, self.seq) if node else None
        return node

    def files(self, folder: bytes = b"") -> dict[bytes, Node]:
        """All below a folder but folders."""
        top = self.find(folder)
        found = paths.walk(self.rows, top, self.seq) if top else ()
        return {paths.join(folder, path): node for path, node in found if not node.is_folder}

    def read(self, path: bytes) -> bytes:
        node = self.find(path)
        return b"".join(self._stream(self.rows.content(node))) if node and node.is_file else b""

    @cached_property
    def refs(self) -> dict[bytes, bytes | None]:
        """Each ref by its whole name, with its id if it holds one."""
        loose = {path: git.commit_in(self.read(path)) for path in self.files(b"refs")}
        return {**git.packed_refs(self.read(b"packed-refs")), **loose}

    @cached_property
    def heads(self) -> list[bytes]:
        """What HEAD holds, in each worktree."""
        others = [path for path in self.files(b"worktrees") if path.split(b"/")[2:] == [b"HEAD"]]
        return [self.read(path) for path in (b"HEAD", *others)]

    @cached_property
    def branches(self) -> dict[bytes, bytes]:
        """A detached HEAD counts as one, unless a branch has its commit."""
        refs = ((ref, commit) for ref, commit in self.refs.items() if ref.startswith(BRANCHES))
        found = {ref.removeprefix(BRANCHES): commit for ref, commit in refs if commit}
        found = {name: commit for name, commit in found.items() if git.is_branch_name(name)}
        if (commit := git.commit_in(self.heads[0])) and commit not in found.values():
            found[b"HEAD"] = commit
        return found

    @cached_property
    def objects(self) -> dict[bytes, Node]:
        """Loose objects and whole packs. A pack's index comes last, since git looks for that."""
        files = self.files(b"objects") | self.files(b"lfs/objects")
        found = {path: node for path, node in files.items() if node.is_file and git.is_object(path)}

        def is_whole(path: bytes) -> bool:
            stem = path.rpartition(b".")[0]
            return not path.startswith(_PACKS) or {stem + b".pack", stem + b".idx"} <= found.keys()

        order = sorted(filter(is_whole, found), key=lambda path: path.endswith(b".idx"))
        return {path: found[path] for path in order}

    def is_intact(self, path: bytes) -> bool:
        return git_objects.is_intact(path, self._stream(self.rows.content(self.objects[path])))

    def holds(self, commit: bytes) -> bool:
        if b"objects/%s/%s" % (commit[:2], commit[2:]) in self.objects:
            return True
        wanted = bytes.fromhex(commit.decode())
        return any(wanted in self.read(path) for path in self.objects if path.endswith(b".idx"))

    def submodules(self) -> Iterator[bytes]:
        """The paths of their repositories. A submodule's name may have slashes."""
        todo = [b"modules"]
        while todo:
            node = self.find(path := todo.pop())
            if node and self.find(path + b"/HEAD") and self.find(path + b"/objects"):
                yield path
            elif node and node.is_folder:
                names = paths.children(self.rows, node.id, self.seq)
                todo += [paths.join(path, name) for name, _ in names]


class Exchange(NamedTuple):
    """The repositories that decide what is brought."""

    giver: Repository
    taker: Repository
    start: Repository  # What both were when they parted.
    given: Repository  # The giver when it last gave.
    taken: Repository  # The taker when it last gave, which need not come back.


class RepositoryMerge:
    """Of the repository at `path`. `label` starts the name of a branch whose own is taken."""

    def __init__(self, sides: Exchange, path: bytes, label: bytes) -> None:
        self._sides, self._path, self._label = sides, path, label
        giver, taker, _, given, taken = sides
        self.branches: list[BroughtBranch] = []
        self.left_behind = [LeftBehind(paths.join(path, p), why) for p, why in self._never_taken()]
        self._objects: dict[bytes, Node] = {}
        self._names: dict[bytes, bytes] = {}  # What the taker calls each branch that it is given.
        self._is_new = taker.find(b"HEAD") is None
        known = set(taken.branches.values())
        moved = {
            name: commit
            for name, commit in giver.branches.items()
            if commit != given.branches.get(name) and commit not in known
        }
        if not moved and (self._is_new or giver.objects.keys() <= given.objects.keys()):
            return
        # All that the taker lacks, however old: its own `git gc` may have dropped some.
        objects = {path: node for path, node in giver.objects.items() if not taker.find(path)}
        if obstacle := self._obstacle(objects, moved):
            self.left_behind.append(LeftBehind(path, obstacle))
            return
        self._objects = objects
        for name, commit in sorted((giver.branches if self._is_new else moved).items()):
            self._bring(name, commit)

    def _never_taken(self) -> Iterator[tuple[bytes, str]]:
        giver, taker, _, given, _ = self._sides
        for path in b"config", *giver.files(b"hooks"):
            is_code = git.part_of(b".git/" + path) is GitPart.CODE and not path.endswith(b".sample")
            if is_code and _differs(giver, path, given, taker):
                yield path, "hooks and config make git run programs"
        for ref, commit in giver.refs.items():
            is_work = ref == b"refs/stash" or ref.startswith(b"refs/tags/")
            if is_work and commit not in (given.refs.get(ref), taker.refs.get(ref)):
                yield ref, "only branches are merged"
        if _differs(giver, b"reftable/tables.list", given):
            yield b"reftable", "bvfs cannot read branches in this format; use `git fetch`"

    def _obstacle(self, objects: Mapping[bytes, Node], moved: Mapping[bytes, bytes]) -> str | None:
        """What would leave the taker unsound."""
        giver, taker, start, *_ = self._sides
        cut = set(giver.read(b"shallow").split()) - set(taker.read(b"shallow").split())
        if cut - set(start.read(b"shallow").split()) or (cut and self._is_new):
            return "its history is shallow; use `git fetch --update-shallow`"
        if giver.read(_ALTERNATES) not in (b"", taker.read(_ALTERNATES)):
            return "it borrows objects from another repository; use `git fetch`"
        if moved and taker.find(b"reftable"):
            return "bvfs cannot write branches in the reftable format; use `git fetch`"
        if len({*map(len, chain(giver.branches.values(), taker.branches.values()))}) > 1:
            return "the two repositories use different hashes"
        for folder in {b"refs/heads", *(paths.split(path)[0] for path in objects)}:
            while folder != b"/":
                if (node := taker.find(folder)) and not node.is_folder:
                    return f"{shown(folder)} is no folder where it would go; use `git fetch`"
                folder = paths.split(folder)[0]
        # Git trusts an object's name, and may read a damaged copy before its own good one.
        damaged = next((path for path in objects if not giver.is_intact(path)), None)
        return f"{shown(damaged)} is damaged; run `git fsck` there" if damaged else None

    def _bring(self, source: bytes, commit: bytes) -> None:
        giver, taker, *_ = self._sides
        if not (giver.holds(commit) or taker.holds(commit) or giver.find(_ALTERNATES)):
            path = paths.join(self._path, BRANCHES + source if source != b"HEAD" else source)
            self.left_behind.append(LeftBehind(path, "its commit is missing"))
            return
        name = self._names[source] = self._name_for(source, commit)
        if taker.branches.get(name) != commit:
            self.branches.append(BroughtBranch(self._path, name, source, commit))

    def _name_for(self, source: bytes, commit: bytes) -> bytes:
        """Its own if that is free, or the one that it got last time."""
        _, taker, start, given, _ = self._sides
        # A branch called like a tag or a remote's branch would make that name ambiguous.
        taken = {ref.split(b"/", 2)[-1] for ref in taker.refs}
        taken |= {each.branch for each in self.branches}
        checked_out = set(map(git.target_of, taker.heads))
        own = [] if source == b"HEAD" else [source]
        for name in chain(own, git.names_for_loser(source if own else _DETACHED, self._label)):
            there = taker.branches.get(name)
            if there == commit:
                return name
            is_in_use = BRANCHES + name in checked_out or taker.find(BRANCHES + name + b".lock")
            if is_in_use or any(each.branch == name for each in self.branches):
                continue
            was_brought = there and there == given.branches.get(source)
            if (was_brought and name not in start.branches) or (
                git.is_free(name, taken) and not taker.find(BRANCHES + name)
            ):
                return name
        raise AssertionError("The names have no end")

    def operations(
        self, time: int, store: StoreText, parent: NodeId, like: NodeState
    ) -> Iterator[Operation]:
        """Objects go before the branches that need them, so git can work at every step.

        A repository that the taker lacks is made in `parent`, whose state is `like`. Its HEAD
        comes last, since git takes no folder without one for a repository.
        New files get the owner and the permissions of the repository.
        """
        giver, taker, *_ = self._sides
        if not (self._names or (taker.top and self._objects)):
            return
        like = state_of(taker.rows, taker.top, taker.seq) if taker.top else like
        like = like._replace(atime=time, mtime=time, xattrs={})
        folders = {b"/": taker.top.id if taker.top else new_id()}

        def add(path: bytes, state: NodeState) -> Iterator[Operation]:
            folder, name = paths.split(path)
            if folder not in folders:
                if there := taker.find(folder):
                    folders[folder] = there.id
                else:
                    yield from add(folder, like)
            node = new_id()
            if state.is_folder:
                folders[path] = node
            yield make(time, node, folders[folder], name, state)

        def write(path: bytes, text: bytes) -> Iterator[Operation]:
            if old := taker.find(path):
                yield Save(time, old.id, old.version, store(text), time)
            else:
                mode = S_IFREG | like.mode & 0o666
                yield from add(path, like._replace(mode=mode, content=store(text)))

        if not taker.top:
            yield make(time, folders[b"/"], parent, groups.GIT, like)
        for path, node in self._objects.items():
            mode = S_IFREG | like.mode & 0o444
            yield from add(path, like._replace(mode=mode, content=giver.rows.content(node)))
        for each in self.branches:
            yield from write(BRANCHES + each.branch, each.commit + b"\n")
        if self._is_new and self._names:
            current = (git.target_of(giver.heads[0]) or b"").removeprefix(BRANCHES) or b"HEAD"
            source = current if current in self._names else min(self._names)
            is_sha256 = len(giver.branches[source]) > _SHA1_DIGITS
            if not taker.find(b"config"):
                yield from write(b"config", _CONFIG % is_sha256 + _SHA256 * is_sha256)
            yield from write(b"HEAD", b"ref: %s\n" % (BRANCHES + self._names[source]))


def _differs(repository: Repository, path: bytes, *others: Repository) -> bool:
    """Whether it has a file that none of the others has with the same bytes."""

    def body(holder: Repository) -> object:
        node = holder.find(path)
        return node and (node.target or holder.read(path))

    own = body(repository)
    return own is not None and all(own != body(other) for other in others)
