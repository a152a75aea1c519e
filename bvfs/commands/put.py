"""Copying files and trees from outside into a vault, with all that `cp -a` would keep of them."""

import errno
import os
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import NamedTuple

from bvfs.commands import own_files
from bvfs.commands.copy_report import Report
from bvfs.commands.user import this_creator, this_user
from bvfs.control.session import Session
from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.model.operations import Operation
from bvfs.model.progress import Progress
from bvfs.model.records import EMPTY, Content
from bvfs.namespace import paths
from bvfs.namespace.labels.labels import with_app_data
from bvfs.namespace.plans.copy import Copy
from bvfs.namespace.plans.saving import Saving
from bvfs.namespace.plans.states import NodeState
from bvfs.namespace.rules.tree_rules import is_xattr_name

_PIECE_BYTES = 4 * MIB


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
        found = _scan(local, self._session.folder.path.stat(), self._report)
        self._progress.expect(sum(item.size for item in found))
        if found:
            folder = this_creator().new_folder(self._session.rows, self._target, self._time)
            parents = self._copy.make_parents(folder)
            items = chain.from_iterable(self._item(local, item.path) for item in found)
            self._apply(chain(parents, items, self._copy.finish()))

    def stream(self, fd: int) -> None:
        saving = Saving(self._session.rows, self._seq, self._target, this_creator())
        content = EMPTY if self._dry_run else self._store(_stream(fd))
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
            state = self._user.allowed(_state_at(local, status))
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
        # It may have become a link or a FIFO since it was looked at.
        fd = os.open(local, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            return EMPTY if self._dry_run else self._store(_pieces(fd, status))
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


class LocalFile(NamedTuple):
    path: bytes  # From the top.
    size: int


def _scan(top: bytes, leave_out: os.stat_result, report: Report) -> list[LocalFile]:
    """`top` and all below it, each folder just before its contents, without following links.

    The list is whole before anything is copied, so a copy into its own source comes to an end.
    """
    found, todo = [], [b""]
    while todo:
        path = todo.pop()
        local = paths.join(top, path)
        try:
            status = os.lstat(local)
            if os.path.samestat(status, leave_out):
                continue
            found.append(LocalFile(path, status.st_size if S_ISREG(status.st_mode) else 0))
            if S_ISDIR(status.st_mode):
                todo += [paths.join(path, name) for name in sorted(os.listdir(local), reverse=True)]
        except OSError as error:
            report.fail(local, error)
    return found


def _state_at(path: bytes, status: os.stat_result) -> NodeState:
    """All but the content."""
    target = os.readlink(path) if S_ISLNK(status.st_mode) else None
    times = status.st_atime_ns, status.st_mtime_ns
    owner = status.st_uid, status.st_gid
    return NodeState(status.st_mode, *owner, *times, _xattrs(path), status.st_rdev, target)


def _xattrs(path: bytes) -> dict[bytes, bytes]:
    try:
        names = map(os.fsencode, os.listxattr(path, follow_symlinks=False))
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}
    wanted = filter(is_xattr_name, names)
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in wanted}


def _pieces(fd: int, status: os.stat_result) -> Iterator[tuple[int, bytes]]:
    """A file's bytes with their offsets, without its holes. An empty piece may mark its end."""
    if not S_ISREG(status.st_mode) or status.st_blocks * 512 >= status.st_size:
        yield from _stream(fd)
        return
    end = 0
    while (start := _next_data(fd, end)) is not None:
        end = os.lseek(fd, start, os.SEEK_HOLE)
        for offset in range(start, end, _PIECE_BYTES):
            data = os.pread(fd, min(_PIECE_BYTES, end - offset), offset)
            yield offset, data
            if len(data) < min(_PIECE_BYTES, end - offset):  # It is shorter than it claims.
                return
    yield max(status.st_size, end), b""


def _stream(fd: int) -> Iterator[tuple[int, bytes]]:
    """All that can be read, whatever size the file claims."""
    offset = 0
    while data := os.read(fd, _PIECE_BYTES):
        yield offset, data
        offset += len(data)


def _next_data(fd: int, offset: int) -> int | None:
    try:
        return os.lseek(fd, offset, os.SEEK_DATA)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return None
