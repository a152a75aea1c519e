"""The changes that fsspec makes. Each takes a path that was found for changing."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, count
from typing import IO

from bvfs.agents.fsspec.urls import ResolvedPath
from bvfs.commands.append import append_to
from bvfs.commands.user import this_creator, this_user
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.limits import MIB
from bvfs.model.operations import Operation
from bvfs.namespace import paths
from bvfs.namespace.plans.copy import refuse_onto_itself
from bvfs.namespace.plans.moves import plan_move, plan_removal
from bvfs.namespace.plans.saving import Saving, plan_folders
from bvfs.namespace.plans.states import state_of

_TRIES = 20
# The vault takes an append in one message, and so in memory. A longer one is streamed as a save.
_LONGEST_APPEND = 16 * MIB


def saving_to(file: ResolvedPath, mode: str, seq: int) -> Saving:
    saving = Saving(file.session.rows, seq, file.path, this_creator())
    if saving.old is not None and mode == "xb":
        raise Refused(errno.EEXIST, file.path)
    return saving


def save(file: ResolvedPath, mode: str, draft: IO[bytes]) -> None:
    session = file.session
    if mode == "ab" and len(data := draft.read(_LONGEST_APPEND + 1)) <= _LONGEST_APPEND:
        return append_to(session, file.path, data)

    def plan(seq: int) -> list[Operation]:
        saving = saving_to(file, mode, seq)
        draft.seek(0)
        pieces: Iterator[bytes] = iter(partial(draft.read, MIB), b"")
        if mode == "ab" and saving.old is not None:
            before = session.reader.stream(session.rows.content(saving.old))
            pieces = chain(map(bytes, before), pieces)
        return saving.plan(session.store(_with_offsets(pieces)))

    _carry_out(file, plan)


def _with_offsets(pieces: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    offset = 0
    for piece in pieces:
        yield offset, piece
        offset += len(piece)


def make_folders(folder: ResolvedPath) -> None:
    _carry_out(
        folder, lambda seq: plan_folders(folder.session.rows, seq, folder.path, this_creator())
    )


def copy(source: ResolvedPath, target: ResolvedPath) -> None:
    """One file, which may be of the past; or one folder, without what is in it."""
    _require_one_vault(source, target)
    rows, node = target.session.rows, source.node()
    if node.is_folder:
        return make_folders(target)
    if (source.path, source.moment) == (target.path, None):
        raise Refused(errno.EINVAL, source.path, "A file cannot be copied onto itself")
    state = this_user().allowed(state_of(rows, node, source.seq))
    _carry_out(target, lambda seq: Saving(rows, seq, target.path, this_creator()).plan_state(state))


def move(source: ResolvedPath, target: ResolvedPath) -> None:
    _require_one_vault(source, target)
    refuse_onto_itself(source.path, source.node(), target.path, None)
    if source.path != target.path:
        make_folders(target._replace(path=paths.split(target.path)[0]))
        rows, route = source.session.rows, (source.path, target.path)
        _carry_out(source, lambda seq: [plan_move(rows, seq, *route, time.time_ns())])


def remove(top: ResolvedPath) -> None:
    rows = top.session.rows
    _carry_out(top, lambda seq: plan_removal(rows, seq, top.path, time.time_ns(), os.getpid()))


def _require_one_vault(source: ResolvedPath, target: ResolvedPath) -> None:
    if source.session.folder.path != target.session.folder.path:
        raise BvfsError(errno.EXDEV, "These paths are in different vaults", "Use `get` and `put`")


def _carry_out(found: ResolvedPath, plan: Callable[[int], list[Operation]]) -> None:
    """Workers that write side by side race to make the same folders. The loser plans again."""
    session = found.session
    for tries in count(1):
        with session.rows.steady():
            operations = plan(session.rows.head())
        try:
            session.carry_out(operations)
            return
        except BvfsError as error:
            if error.errno not in (errno.EEXIST, errno.ESTALE) or tries == _TRIES:
                raise
        session.settle()
