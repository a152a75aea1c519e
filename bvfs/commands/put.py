"""Copying files and trees from outside into a vault, with all that `cp -a` would keep of them."""

import os
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from stat import S_ISREG

from bvfs.commands import local_files, own_files
from bvfs.commands.copy_report import Report
from bvfs.commands.user import this_creator, this_user
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Operation
from bvfs.model.progress import Progress
from bvfs.model.records import EMPTY, Content
from bvfs.namespace import paths
from bvfs.namespace.labels.labels import with_app_data
from bvfs.namespace.plans.copy import Copy
from bvfs.namespace.plans.saving import Saving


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
            items = chain.from_iterable(self._item(local, item.path) for item in found)
            self._apply(chain(parents, items, self._copy.finish()))

    def stream(self, fd: int) -> None:
        saving = Saving(self._session.rows, self._seq, self._target, this_creator())
        content = EMPTY if self._dry_run else self._store(local_files.stream(fd))
        self._report.count(self._target, content.size, overwrites=saving.old is not None)
        self._apply(saving.plan(content))

    def _apply(self, operations: Iterable[Operation]) -> None:
        operations = with_app_data(operations, self._app_data)
        self._session.apply(operation for operation in operations if not self._dry_run)

    def _item(self, top: bytes, path: bytes) -> Iterator[Operation]:
        if not self._copy.has_folder_for(path):  # The folder's own failure is in the report.
            return
        local = paths.join(top, path)
        try:
            status = os.lstat(local)
            if S_ISREG(status.st_mode) and own_files.is_linked(self._session.folder, status):
                raise own_files.refusal(local)
            state = self._user.allowed(local_files.state_at(local, status))
            old = self._copy.existing(path, folder=state.is_folder)
        except (OSError, BvfsError) as error:
            return self._report.fail(local, error)
        linked = status.st_nlink > 1 and not state.is_folder
        identity = (status.st_dev, status.st_ino) if linked else None
        if state.is_file and identity not in self._copy.copies:
            try:
                state = state._replace(content=self._content(local, status))
            except OSError as error:  # A fault of the vault is a BvfsError, and ends the work.
                return self._report.fail(local, error)
        if not state.is_folder:
            size = status.st_size if state.is_file else 0
            self._report.count(paths.join(self._target, path), size, overwrites=old is not None)
        yield from self._copy.add(path, identity, state)

    def _content(self, local: bytes, status: os.stat_result) -> Content:
        fd = local_files.open_file(local)
        try:
            return EMPTY if self._dry_run else self._store(local_files.pieces(fd, status))
        finally:
            os.close(fd)

    def _store(self, pieces: Iterable[tuple[int, bytes]]) -> Content:
        def counted() -> Iterator[tuple[int, bytes]]:
            done = 0
            for offset, data in pieces:
                yield offset, data
                self._progress.advance(offset + len(data) - done)
                done = offset + len(data)

        return self._session.store(counted())
