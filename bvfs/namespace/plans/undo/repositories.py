"""What an undo does differently inside `.git`."""

import re
from collections.abc import Iterator

from bvfs.catalog.rows import Rows
from bvfs.namespace import git, paths
from bvfs.namespace.git import GitPart
from bvfs.namespace.groups import GIT
from bvfs.namespace.plans.merge.outcome import Conflict, MergeOutcome
from bvfs.namespace.plans.merge.trees import MergeItem, Trio
from bvfs.namespace.plans.undo.alignment import leave, paths_of
from bvfs.namespace.plans.undo.contents import Contents
from bvfs.namespace.plans.undo.phases import Holding, Phase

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


def _is_repository(trio: Trio) -> bool:
    item = trio.ours or trio.theirs or trio.base
    return item is not None and item.name == GIT and item.node.is_folder
