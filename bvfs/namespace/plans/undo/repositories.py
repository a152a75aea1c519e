"""What an undo does differently inside `.git`."""

import re
from collections.abc import Iterator
from functools import cache, partial

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.namespace import git, paths
from bvfs.namespace.git import GitPart
from bvfs.namespace.groups import GIT
from bvfs.namespace.plans.merge.outcome import Conflict, MergeOutcome
from bvfs.namespace.plans.merge.trees import MergeItem, Trio
from bvfs.namespace.plans.undo.alignment import leave, paths_of
from bvfs.namespace.plans.undo.contents import Contents
from bvfs.namespace.plans.undo.phases import Holding, Phase

_PACKED = b"packed-refs"
# What git notes on the side, whichever branch it works on. No commit depends on it.
_NOTES = re.compile(
    rb"(?:^|/)(?:logs/|objects/(?!info/alternates)|(?:COMMIT_EDITMSG|ORIG_HEAD|FETCH_HEAD)\Z)"
)


def prepare(trios: list[Trio], contents: Contents) -> None:
    """Objects stay, unless the whole repository goes. Caches and notes are no conflict."""
    going = {paths_of(trio)[0] for trio in trios if _is_repository(trio) and not trio.theirs}
    for trio in trios:
        path = paths_of(trio)[0]
        found, item = git.split(path), trio.ours or trio.base or trio.theirs
        if not found or not item or item.node.is_folder:
            continue
        part = git.part_of(path)
        if part is GitPart.OBJECT:
            if trio.ours and not (trio.base and (trio.theirs or found[0] in going)):
                leave(trio)
        elif not _has_changed_since(trio, contents):
            continue
        elif part is GitPart.INDEX:
            _pass_over_refreshes(trio, contents)
        elif item.name == _PACKED:  # Deleting a branch may write it anew, with the same refs.
            sides = (each.state.content if each else None for each in (trio.base, trio.theirs))
            after, before = (git.packed_refs(contents.read(content)) for content in sides)
            if after == before:
                leave(trio)
        elif part is GitPart.OTHER and _NOTES.search(found[1]):
            leave(trio)


def _has_changed_since(trio: Trio, contents: Contents) -> bool:
    then, now = (item and item.state.content for item in (trio.base, trio.ours))
    return not contents.access.same(then, now) if then and now else then != now


def _pass_over_refreshes(trio: Trio, contents: Contents) -> None:
    if trio.base and trio.ours:
        if _is_refresh(trio.base, trio.ours, contents):
            trio.base.state = trio.base.state._replace(content=trio.ours.state.content)
        elif trio.theirs and _is_refresh(trio.theirs, trio.base, contents):
            leave(trio)


def collected_objects(rows: Rows, phases: list[Phase], contents: Contents) -> Phase:
    """The removal, by a later `git gc`, of objects that a returning branch or index may need."""
    moments: dict[NodeId, int] = {}
    path_of = cache(partial(paths.path_of, rows))
    for phase in phases:
        for (parent, name), old, _ in phase.differences():
            path = paths.join(path_of(parent, old.seq) or b"", name) if old else b""
            if old and git.part_of(path) in (GitPart.REF, GitPart.INDEX):
                for store in _objects_above(rows, parent, old.seq):
                    moments.setdefault(store, old.seq)
    removal, own = Phase(end=rows.head()), {place for each in phases for place in each.before}
    for store, seq in moments.items():
        for prefix, folder in paths.children(rows, store, seq):
            if folder.is_folder and rows.node(folder.id).since > seq:
                for name, node in paths.children(rows, folder.id, seq):
                    place = folder.id, name
                    is_object = git.is_object(b"objects/%s/%s" % (prefix, name))
                    if is_object and place not in own and not rows.entry(*place):
                        removal.before[place] = Holding(node, contents.state(node, seq), seq)
                        removal.after[place] = None
    return removal


def _objects_above(rows: Rows, folder: NodeId, seq: int) -> Iterator[NodeId]:
    """The folder of objects of the nearest repository, which may be a submodule."""
    for above in paths.ancestry(rows, folder, seq):
        if (store := rows.child(above, b"objects", seq)) and rows.entry(above, b"HEAD", seq):
            yield store.id
            return


def only_refreshes(rows: Rows, phase: Phase, contents: Contents) -> bool:
    """Whether it changed nothing but what `git status` caches in an index."""
    for (folder, name), old, new in phase.differences():
        if not (old and new):
            return False
        path = paths.join(paths.path_of(rows, folder, new.seq) or b"", name)
        if git.part_of(path) is not GitPart.INDEX or not _is_refresh(old, new, contents):
            return False
    return True


def _is_refresh(old: MergeItem | Holding, new: MergeItem | Holding, contents: Contents) -> bool:
    both = old.state.content, new.state.content
    return not any(map(contents.is_pruned, both)) and git.is_refresh(*map(contents.read, both))


def mixtures(trios: list[Trio], outcome: MergeOutcome) -> Iterator[Conflict]:
    """The repositories that would be left with only a part of their files, or with two sides'."""
    for trio in filter(_is_repository, trios):
        path, stays = paths_of(trio)[0], trio in outcome.fates
        if trio.base and stays and not trio.theirs:
            yield Conflict(path, "the repository that it made has been used since")
        elif trio.base and stays and not trio.ours:
            yield Conflict(path, "the repository has been deleted since")
        elif not trio.base and len({each.node.id for each in (trio.ours, trio.theirs) if each}) > 1:
            yield Conflict(path, "another repository has been made there since")


def packed_since(rows: Rows, trios: list[Trio], contents: Contents) -> Iterator[Conflict]:
    """A ref that the activity wrote looks deleted once git has packed it, and yet it stands."""
    for trio in trios:
        made = trio.base if not (trio.ours or trio.theirs) else None
        if made and git.part_of(made.path) is GitPart.REF and (found := git.split(made.path)):
            packed = paths.find(rows, paths.join(found[0], _PACKED))
            if packed and found[1] in git.packed_refs(contents.read(rows.content(packed))):
                yield Conflict(made.path, "git has packed it since")


def _is_repository(trio: Trio) -> bool:
    item = trio.ours or trio.theirs or trio.base
    return item is not None and item.name == GIT and item.node.is_folder
