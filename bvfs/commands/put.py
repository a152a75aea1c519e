"""Copying files and trees from outside into a vault, with all that `cp -a` would keep of them."""

import os
import time
from collections.abc import Hashable, Iterable, Iterator
from itertools import chain, islice
from stat import S_ISREG
from typing import NamedTuple

from bvfs.commands import local_files, own_files
from bvfs.commands.copy_report import Report
from bvfs.commands.user import this_creator, this_user
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.model.operations import Make, Operation
from bvfs.model.progress import Progress
from bvfs.model.records import EMPTY, Content, Node
from bvfs.namespace import paths
from bvfs.namespace.labels.labels import with_app_data
from bvfs.namespace.plans.copy import Copy
from bvfs.namespace.plans.saving import Saving

_BATCH_OPERATIONS, _BATCH_BYTES = 500, 2 * MIB


class Copied(NamedTuple):
    path: bytes
    status: os.stat_result
    began: int  # Just before the status was taken.
    is_whole: bool  # Or else it changed while it was read.
    old: Node | None


class PutBatch(NamedTuple):
    operations: list[Operation]
    files: dict[Content, bytes]  # Bytes that are yet to be stored, by what stands in for them.


class Put:
    """To one canonical path, whose missing folders it makes. A dry run only reports."""

    def __init__(
        self,
        session: Session,
        target: bytes,
        report: Report,
        progress: Progress,
        dry_run: bool,
        app_data: str | None = None,
    ) -> None:
        self._session, self._target, self._report = session, target, report
        self._progress, self._dry_run, self._app_data = progress, dry_run, app_data
        self._user, self._time, self._seq = this_user(), time.time_ns(), session.settle()
        self._copy = Copy(session.rows, self._seq, target, self._time)
        self._torn: set[Hashable] = set()  # Files with several names that changed while read.
        self._small: dict[Content, bytes] = {}
        self._small_bytes = 0

    def tree(self, local: bytes) -> None:
        """Copy whatever `local` is. The vault's own folder is left out."""
        if not os.path.islink(local) and own_files.is_own(self._session.folder, local):
            return self._report.fail(local, own_files.refusal(local))
        found = local_files.scan(local, self._session.folder.path.stat(), self._report.fail)
        self.items(local, found)

    def items(self, local: bytes, found: list[local_files.LocalFile]) -> None:
        """Copy a part of what a scan found. It must have the folders above each item."""
        self._progress.expect(sum(item.size for item in found))
        if found:
            folder = this_creator().new_folder(self._session.rows, self._target, self._time)
            parents = self._copy.make_parents(folder)
            items = chain.from_iterable(map(self._with_contents, self._batches(local, found)))
            self._apply(chain(parents, items, self._copy.finish()))

    def stream(self, fd: int) -> None:
        saving = Saving(self._session.rows, self._seq, self._target, this_creator())
        content = EMPTY if self._dry_run else self._store(local_files.stream(fd))
        self._report.count(self._target, content.size, overwrites=saving.old is not None)
        self._apply(saving.plan(content))

    def _apply(self, operations: Iterable[Operation]) -> None:
        operations = with_app_data(operations, self._app_data)
        self._session.apply(operation for operation in operations if not self._dry_run)

    def _batches(self, top: bytes, found: list[local_files.LocalFile]) -> Iterator[PutBatch]:
        """Small files are stored many at a time, and so their operations wait."""
        waiting: list[Operation] = []
        for item in local_files.read_ahead(top, found):
            waiting += self._item(top, item.path)
            if len(waiting) >= _BATCH_OPERATIONS or self._small_bytes >= _BATCH_BYTES:
                yield self._batch(waiting)
                waiting = []
        yield self._batch(waiting)

    def _batch(self, operations: list[Operation]) -> PutBatch:
        batch = PutBatch(operations, self._small)
        self._progress.advance(self._small_bytes)
        self._small, self._small_bytes = {}, 0
        return batch

    def _with_contents(self, batch: PutBatch) -> Iterator[Operation]:
        contents = self._session.store_many(list(batch.files.values()))
        stored = dict(zip(batch.files, contents, strict=True))
        for operation in batch.operations:
            if isinstance(operation, Make) and operation.content in stored:
                yield operation._replace(content=stored[operation.content])
            else:
                yield operation

    def _item(self, top: bytes, path: bytes) -> Iterator[Operation]:
        if not self._copy.has_folder_for(path):  # The folder's own failure is in the report.
            return
        local = paths.join(top, path)
        try:
            began, status = time.time_ns(), os.lstat(local)
            if S_ISREG(status.st_mode) and own_files.is_linked(self._session.folder, status):
                raise own_files.refusal(local)
            state = self._user.allowed(local_files.state_at(local, status))
            old = self._copy.existing(path, folder=state.is_folder)
        except (OSError, BvfsError) as error:
            return self._report.fail(local, error)
        linked = status.st_nlink > 1 and not state.is_folder
        identity = (status.st_dev, status.st_ino) if linked else None
        is_whole = identity not in self._torn
        if state.is_file and identity not in self._copy.copies:
            try:
                content, is_whole = self._content(local, status, is_new=old is None)
            except OSError as error:  # A fault of the vault is a BvfsError, and ends the work.
                return self._report.fail(local, error)
            state = state._replace(content=content)
            self._torn.update([identity] if identity and not is_whole else ())
        if not state.is_folder:
            size = status.st_size if state.is_file else 0
            self._report.count(paths.join(self._target, path), size, overwrites=old is not None)
        operations = list(self._copy.add(path, identity, state))
        self._note(Copied(path, status, began, is_whole, old), operations)
        yield from operations

    def _note(self, copied: Copied, operations: list[Operation]) -> None:
        """For a subclass that keeps track. The operations are yet to be applied."""

    def _content(self, local: bytes, status: os.stat_result, is_new: bool) -> tuple[Content, bool]:
        """And whether the file stayed as `status` has it, until the last byte was read."""
        fd = local_files.open_file(local)
        try:
            pieces = local_files.pieces(fd, status)
            if self._dry_run:
                content = EMPTY
            elif is_new and local_files.is_one_piece(status):
                content = self._store_later(pieces, status.st_size)
            else:
                content = self._store(pieces)
            return content, local_files.stamp(os.fstat(fd)) == local_files.stamp(status)
        finally:
            os.close(fd)

    def _store_later(self, pieces: Iterator[tuple[int, bytes]], size: int) -> Content:
        """Gives a stand-in, which `_with_contents` replaces."""
        first = list(islice(pieces, 2))
        if len(first) != 1 or len(first[0][1]) != size:
            return self._store(chain(first, pieces)) if first else EMPTY
        stand_in = Content(b"", -len(self._small) - 1, 0, None)
        self._small[stand_in] = first[0][1]
        self._small_bytes += size
        return stand_in

    def _store(self, pieces: Iterable[tuple[int, bytes]]) -> Content:
        return self._session.store(self._counted(pieces))

    def _counted(self, pieces: Iterable[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
        done = 0
        for offset, data in pieces:
            yield offset, data
            self._progress.advance(offset + len(data) - done)
            done = offset + len(data)
