"""A file and its conflict copies: what the sides are, and settling them as `bvfs resolve` does."""

import errno
import time
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from blake3 import blake3

from bvfs.catalog.rows import Rows
from bvfs.content.reader import same_bytes
from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.ids import NodeId
from bvfs.model.limits import CONFLICT_MARK
from bvfs.model.operations import Operation, Save
from bvfs.namespace import git, groups, paths
from bvfs.namespace.conflicts import copies
from bvfs.namespace.edit_locks import OthersLocks
from bvfs.namespace.plans.merge.values import ContentAccess
from bvfs.namespace.plans.resolution import Blend, Dispute, Rival
from bvfs_server.db.writing import writing
from bvfs_server.errors import Invalid
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import edits, names
from bvfs_server.services.files.comparing import FileState
from bvfs_server.services.files.intake import ChunkIntake
from bvfs_server.services.leases.patience import patient
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import edit_locks
from bvfs_server.services.sharing.access import Ref, Right, locate


class ConflictView(NamedTuple):
    path: bytes
    file: Rival | None  # None if it was deleted.
    copy: Rival
    states: dict[bytes, FileState]  # Of the sides that are files, by their paths.
    other_name: bytes  # The copy's, if both are kept.
    merge: Blend | None  # None if there are no lines to merge.
    seen: str  # It changes with either side.
    locked: set[bytes]  # The sides that someone else has locked.


class ConflictChanged(PlainError):
    def __init__(self) -> None:
        cause = "One of the sides has changed since you looked"
        super().__init__(errno.ESTALE, cause, "Nothing was changed. Compare them again")


def copies_of(rows: Rows, parent: NodeId, path: bytes) -> list[bytes]:
    """The paths of a file's copies. They stand together among the folder's names."""
    folder, name = paths.split(path)
    stems = dict.fromkeys((name.rpartition(b".")[0], name))
    near = [n for stem in stems for n, _ in rows.listing(parent, stem + CONFLICT_MARK, 50)]
    found = sorted({each for each in near if copies.is_copy_of(each, name)})
    return [] if git.split(path) else [paths.join(folder, each) for each in found]


def view(server: Server, caller: Caller, ref: Ref) -> ConflictView:
    """Of the copy at `ref` and its file, or of the file at `ref` and its first copy."""
    with server.pool.session(caller.tenant, steady=True) as session:
        rows = Rows(session)
        dispute, merge = _dispute(server, rows, caller, Right.VIEW, ref), None
        with suppress(BvfsError):
            merge = dispute.plan_merging(time.time_ns())
        files = [side for side in dispute.sides if side.node.is_file]
        states = {side.path: FileState.of(rows, side.node) for side in files}
        others = (e.plain for e in edit_locks.in_force(session) if e.account != caller.account)
        locks = OthersLocks(rows, others)
        return ConflictView(
            *(dispute.path, dispute.file, dispute.copies[0], states),
            *(_other_name(rows, dispute), merge, _mark(dispute)),
            locked={side.path for side in dispute.sides if locks.on(side.node.id)},
        )


@patient
def settle(server: Server, caller: Caller, ref: Ref, keep: str, seen: str) -> tuple[bytes, bytes]:
    """Keeps the `file`, the `copy`, `both` or their `merge`. Gives the file's and copy's paths."""
    # Planning reads the sides' bytes, so it comes before the tenant's lock.
    with server.pool.reading(caller.tenant) as rows:
        dispute = _dispute(server, rows, caller, Right.EDIT, ref)
        if _mark(dispute) != seen:
            raise ConflictChanged
        other = _other_name(rows, dispute)
        plan, text = _decide(dispute, keep, other)
    pages: list[bytes] = []
    if text is not None:
        with ChunkIntake(server, caller, dispute.path) as intake:
            intake.add(text)
            content, pages = intake.finish()
        plan = [op._replace(content=content) if isinstance(op, Save) else op for op in plan]
    with writing(server.pool, caller.tenant) as tx:
        for side in dispute.sides:
            now = paths.find(tx, side.path)
            if not now or (now.id, now.version) != (side.node.id, side.node.version):
                raise ConflictChanged
        edits.apply(tx, caller, plan, pages)
    return dispute.path, other


def _dispute(server: Server, rows: Rows, caller: Caller, right: Right, ref: Ref) -> Dispute:
    """Its sides lie beside each other, so the right on one of them is not enough."""
    path = locate(rows, caller, right, ref).path
    locate(rows, caller, right, Ref(path=paths.split(path)[0]))
    reader = server.reader_of(caller.tenant, rows)
    dispute = Dispute(rows, path, ContentAccess(reader.stream, partial(same_bytes, reader)))
    del dispute.copies[1:]  # A page settles one at a time.
    return dispute


def _mark(dispute: Dispute) -> str:
    sides = [(side.path, side.node.id, side.node.version) for side in dispute.sides]
    return blake3(repr(sides).encode()).hexdigest(8)


def _other_name(rows: Rows, dispute: Dispute) -> bytes:
    folder, name = paths.place(rows, dispute.path)

    def is_taken(each: bytes) -> bool:
        return any(rows.entry(folder, member) for member in groups.members(each))

    return names.first_free(name, is_taken, is_folder=dispute.copies[0].node.is_folder)


def _decide(dispute: Dispute, keep: str, other: bytes) -> tuple[list[Operation], bytes | None]:
    now, copy = time.time_ns(), dispute.copies[0]
    if keep == "merge":
        plan, text, is_clean = dispute.plan_merging(now)
        if not is_clean:
            raise Invalid("The edits overlap, so they cannot be merged", "Keep one side, or both")
        return plan, text
    if keep == "both":
        return dispute.plan_parting(copy, other, now), None
    if not (kept := copy if keep == "copy" else dispute.file):
        raise ConflictChanged
    return dispute.plan_keeping(kept, now), None
