"""What an activity did, in a sentence."""

from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.records import Node
from bvfs.model.text import quoted
from bvfs.model.units import counted
from bvfs.namespace import git, paths
from bvfs.namespace.history.diff import DiffKind
from bvfs.namespace.history.effects import Effect
from bvfs.namespace.history.tallies import Tally
from bvfs.namespace.paths import quoted_name

ADDED, MODIFIED, DELETED, RENAMED = DiffKind
_VERBS = {ADDED: "added", MODIFIED: "changed", DELETED: "deleted", RENAMED: "moved"}
_UNDOING_VERBS = _VERBS | {ADDED: "brought back", MODIFIED: "changed back", DELETED: "removed"}


class Gist(NamedTuple):
    sentence: str
    names: tuple[bytes, ...] = ()  # A few of the paths, if the sentence has only numbers.
    has_more: bool = False
    folder: bytes = b""  # From the top on, if the sentence has only a last name.


class _Deed(NamedTuple):
    kind: DiffKind
    node: Node
    path: bytes
    old_path: bytes


def gist_of(rows: Rows, effect: Effect, top: bytes, tally: Tally) -> Gist:
    """`tally` is the effect's, at `top`."""
    if tally.uncounted:
        return Gist(f"Made at least {tally.uncounted:,} changes", tally.names, has_more=True)
    verbs = _VERBS if effect.activity.undoes is None else _UNDOING_VERBS
    # What is left of an erased file is in no tally, and must not be named.
    deeds = [] if effect.is_incomplete else [d for d in _deeds(effect) if _concerns(d, top)]
    if deeds and all(_was_deleted(rows, each.node, effect.before) for each in deeds):
        verbs = verbs | {ADDED: _UNDOING_VERBS[ADDED]}
    numbers = tally.added, tally.modified, tally.deleted, tally.renamed
    counts = {kind: count for kind, count in zip(DiffKind, numbers, strict=True) if count}
    if len(deeds) == 1 and (deeds[0].kind is not MODIFIED or tally.modified == 1):
        folder = paths.below(top, paths.split(deeds[0].old_path)[0]) or b""
        return Gist(_begun(_of_one(deeds[0], verbs, top, tally.files)), folder=folder)
    if counts:
        *first, last = (f"{verbs[kind]} {counted(count, 'file')}" for kind, count in counts.items())
        text = " and ".join(filter(None, (", ".join(first), last)))
    elif deeds and all(each.node.is_folder and each.kind is not MODIFIED for each in deeds):
        kinds = {each.kind for each in deeds}
        text = f"{verbs[kinds.pop() if len(kinds) == 1 else MODIFIED]} {len(deeds):,} folders"
    elif tally.names and all(map(git.split, tally.names)):
        text = "changed a git repository"
    else:
        text = "changed tags or other details"
    return Gist(_begun(text), tally.names, tally.files > len(tally.names))


def _deeds(effect: Effect) -> list[_Deed]:
    """What came or went along with its folder is no deed of its own."""
    went: dict[bytes, tuple[bytes, Node]] = {}
    came: dict[bytes, tuple[bytes, Node]] = {}
    holders: dict[bytes, bytes] = {}
    deeds = []
    for (parent, name), steps in effect.names.items():
        old, new = steps[0].old, steps[-1].new
        path = paths.join(effect.path_after(parent), name)
        if old and new:
            deeds.append(_Deed(MODIFIED, new, path, path))
        elif old:
            path = paths.join(effect.path_before(parent), name)
            went[old.id], holders[old.id] = (path, old), parent
        elif new:
            came[new.id], holders[new.id] = (path, new), parent
    for key, (path, node) in (went | came).items():
        if key in went and key in came:
            deeds.append(_Deed(RENAMED, node, path, went[key][0]))
        elif (holders[key] in went) == (holders[key] in came):
            deeds.append(_Deed(ADDED if key in came else DELETED, node, path, path))
    return deeds


def _was_deleted(rows: Rows, node: Node, seq: int) -> bool:
    ends = [entry.until for entry in rows.entries_ever(node.id) if entry.since <= seq]
    return bool(ends) and max(ends) <= seq


def _concerns(deed: _Deed, top: bytes) -> bool:
    ends = (paths.parts(path) for path in (deed.path, deed.old_path))
    return any(all(a == b for a, b in zip(paths.parts(top), end, strict=False)) for end in ends)


def _of_one(deed: _Deed, verbs: dict[DiffKind, str], top: bytes, files: int) -> str:
    what = "the folder " * deed.node.is_folder + quoted_name(deed.old_path)
    if deed.kind is not RENAMED:
        is_counted = deed.node.is_folder and files and paths.below(top, deed.path) is not None
        return f"{verbs[deed.kind]} {what}" + (
            f" with {counted(files, 'file')}" if is_counted else ""
        )
    (folder, name), (old_folder, old_name) = paths.split(deed.path), paths.split(deed.old_path)
    if folder == old_folder:
        return f"renamed {what} to {quoted(name)}"
    if name != old_name:
        return f"moved {what} to {quoted(deed.path[1:])}"
    return f"moved {what} to {quoted(folder[1:]) if folder[1:] else 'the top folder'}"


def _begun(text: str) -> str:
    return text[0].upper() + text[1:]
