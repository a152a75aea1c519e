"""Renaming, moving, copying and deleting a selection: all of it or none, and over no other file."""

import errno
import time
from functools import partial
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.errors import PlainError, Refused
from bvfs.model.ids import NOW, NodeId
from bvfs.namespace import groups, paths
from bvfs.namespace.paths import quoted_name
from bvfs.namespace.plans import moves
from bvfs.namespace.plans.copy import plan_copies
from bvfs_server.db.writing import writing
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import edits, names, selections
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.files.selections import Selected, Selection
from bvfs_server.services.leases.patience import patient
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate


class ChosenPlace(NamedTuple):
    folder: Ref | None = None  # None for the one that the items are in.
    name: bytes | None = None  # A new one, for a single item.
    is_copy: bool = False

    @property
    def right(self) -> Right:
        return Right.VIEW if self.is_copy else Right.EDIT


class Placement(NamedTuple):
    item: TreeItem
    wanted: bytes
    path: bytes  # Another, if that is taken.

    @property
    def is_taken(self) -> bool:
        return self.path != self.wanted


class NameTaken(PlainError):
    def __init__(self, taken: list[Placement]) -> None:
        first = quoted_name(taken[0].wanted)
        some = f"names {first} and {len(taken) - 1:,} more are" if taken[1:] else f"name {first} is"
        super().__init__(errno.EEXIST, f"The {some} taken in that folder", "Nothing was changed")


@patient
def make_folder(server: Server, caller: Caller, inside: Ref, name: bytes) -> TreeItem:
    """In one that exists."""
    paths.check_name(name)
    with writing(server.pool, caller.tenant) as tx:
        locate(tx, caller, Right.EDIT, inside).require()
        return edits.make_folder_in(tx, caller, inside._replace(path=paths.join(inside.path, name)))


def rehearse(
    server: Server, caller: Caller, selection: Selection, to: ChosenPlace
) -> list[Placement]:
    """Where each would go. One that is already there is left out."""
    with server.pool.reading(caller.tenant) as rows:
        return _placed(
            rows, caller, selections.resolve_in(server, rows, caller, to.right, selection), to
        )


@patient
def place(
    server: Server, caller: Caller, selection: Selection, to: ChosenPlace, *, keep_both: bool
) -> tuple[Selected, list[Placement]]:
    """Without `keep_both`, a name that is taken raises `NameTaken`."""
    with writing(server.pool, caller.tenant) as tx:
        selected = selections.resolve_in(server, tx, caller, to.right, selection)
        placements, now = _placed(tx, caller, selected, to), time.time_ns()
        if not keep_both and (taken := [each for each in placements if each.is_taken]):
            raise NameTaken(taken)
        pairs = [(each.item.path, each.path) for each in placements]
        if to.is_copy:
            edits.require_small_trees(tx, *(node for _, node in selected.items))
            plan = plan_copies(tx, NOW, pairs, edits.KEEPING_OWNERS, now)
        else:
            plan = [moves.plan_move(tx, NOW, *pair, now) for pair in pairs]
        edits.apply(tx, caller, plan)
    return selected, placements


def _placed(rows: Rows, caller: Caller, selected: Selected, to: ChosenPlace) -> list[Placement]:
    folder = locate(rows, caller, Right.EDIT, to.folder or Ref(path=selected.folder))
    if not folder.require().is_folder:
        raise Refused(errno.ENOTDIR, folder.path)
    items = selected.items if to.name is None else [selected.only]
    wanted = selected.names if to.name is None else [to.name]
    going = {}
    for item, name in zip(items, wanted, strict=True):
        paths.check_name(name)
        if item.node.is_folder and paths.below(item.path, folder.path) is not None:
            cause = f"The folder {quoted_name(item.path)} cannot go inside itself"
            raise PlainError(errno.EINVAL, cause, "Choose a folder outside it")
        if paths.join(folder.path, name) != item.path or to.is_copy:
            going[name] = item
    free = _free_names(rows, folder.require().id, going)
    return [
        Placement(item, paths.join(folder.path, name), paths.join(folder.path, free[name]))
        for name, item in going.items()
    ]


def _free_names(rows: Rows, folder: NodeId, going: dict[bytes, TreeItem]) -> dict[bytes, bytes]:
    """A database's logs are named after it, since they would damage the one that has its name."""
    endings: dict[bytes, list[bytes]] = {}
    for name in going:
        first = groups.database_name(name) or name
        first = first if first in going and groups.may_be_database(going[first].node) else name
        endings.setdefault(first, []).append(name.removeprefix(first))
    spoken_for, free = set(going), dict[bytes, bytes]()

    def is_taken(own: list[bytes], name: bytes) -> bool:
        return any(name + end in spoken_for or rows.entry(folder, name + end) for end in own)

    for first, own in endings.items():
        spoken_for.difference_update(first + end for end in own)
        is_folder = going[first].node.is_folder
        name = names.first_free(first, partial(is_taken, own), is_folder=is_folder)
        free |= {first + end: name + end for end in own}
        spoken_for.update(name + end for end in own)
    return free


@patient
def trash(server: Server, caller: Caller, selection: Selection) -> Selected:
    with writing(server.pool, caller.tenant) as tx:
        selected = selections.resolve_in(server, tx, caller, Right.EDIT, selection)
        edits.apply(tx, caller, edits.plan_trashing(tx, selected.items))
    return selected
