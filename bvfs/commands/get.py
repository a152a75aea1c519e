"""Copying files and trees out of a vault.

Below the target no link is followed, and each file is written under another name and renamed over
the old one. So nothing outside the target changes, not even through a hard link.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from stat import S_IMODE

from bvfs.commands.copy_report import Report
from bvfs.commands.own_files import refuse_own
from bvfs.commands.user import this_user
from bvfs.control.session import Session
from bvfs.model.disk import write_all
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId, new_id
from bvfs.model.progress import Progress
from bvfs.model.records import Content, Node
from bvfs.namespace import paths
from bvfs.namespace.history.past_tree import PastTree
from bvfs.namespace.plans.states import NodeState, state_of
from bvfs.namespace.rules import acl
from bvfs.namespace.rules.modes import SET_ID

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
# What `cp -a` passes over: the user may not set it, or the file system has no such thing.
_CANNOT_KEEP = {errno.EPERM, errno.EACCES, errno.ENOTSUP, errno.EINVAL, errno.ENODATA}


def survey(source: PastTree, target: bytes) -> Report:
    """What a copy would write, and write over."""
    report = Report()
    for path, node in source.walk():
        if not node.is_folder:
            local = paths.join(target, path)
            report.count(local, node.size * node.is_file, overwrites=os.path.lexists(local))
    return report


class Get:
    def __init__(
        self, session: Session, source: PastTree, report: Report, progress: Progress
    ) -> None:
        self._reader, self._vault = session.reader, session.folder
        self._source, self._report, self._progress = source, report, progress
        self._user = this_user()
        self._written: dict[NodeId, bytes] = {}  # Of the nodes that have several names.

    def tree(self, top: Node, target: bytes) -> None:
        """`target` is absolute, and its folder exists."""
        self._target = target
        above = os.open(os.path.dirname(target), os.O_PATH | os.O_DIRECTORY)
        stack = [(above, b"", top, iter([(os.path.basename(target) or b".", top)]))]
        try:
            while stack:
                fd, path, folder, children = stack[-1]
                if (child := next(children, None)) is None:
                    if path:
                        with self._reporting(path):
                            self._set_attributes(fd, self._state(folder, path))
                    os.close(stack.pop()[0])
                    continue
                name, node = child
                local = paths.join(path, name) if path else target
                with self._reporting(local):
                    if path:
                        paths.check_name(name)
                    if node.is_folder or not path:
                        refuse_own(self._vault, local)
                    if node.is_folder:
                        below = self._source.children(self._inner(local), node)
                        stack.append((_enter(fd, name), local, node, below))
                    else:
                        self._place(fd, name, node, local)
        finally:
            for fd, *_ in stack:
                os.close(fd)

    @contextmanager
    def _reporting(self, local: bytes) -> Iterator[None]:
        try:
            yield
        except (OSError, BvfsError) as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
                raise
            self._report.fail(local, error)

    def _inner(self, local: bytes) -> bytes:
        return paths.below(self._target, local) or b""

    def _state(self, node: Node, local: bytes) -> NodeState:
        seq = self._source.seq_of(self._inner(local))
        return self._user.allowed(state_of(self._reader.rows, node, seq))

    def _place(self, folder: int, name: bytes, node: Node, local: bytes) -> None:
        draft = b".bvfs-" + new_id().hex().encode()
        overwrites = os.access(name, os.F_OK, dir_fd=folder, follow_symlinks=False)
        may_be_left = True
        try:
            if not (is_link := self._link(node, _through(folder, draft))):
                self._make(folder, draft, self._state(node, local))
            os.rename(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
            may_be_left = is_link  # Where case is ignored, `name` may be that file already.
        finally:
            if may_be_left:
                with suppress(FileNotFoundError):
                    os.unlink(draft, dir_fd=folder)
        if node.links > 1:
            self._written.setdefault(node.id, local)
        self._report.count(local, node.size * node.is_file, overwrites=overwrites)

    def _link(self, node: Node, draft: bytes) -> bool:
        if node.id in self._written:
            with suppress(OSError):  # Where there are no hard links, a copy will do.
                os.link(self._written[node.id], draft, follow_symlinks=False)
                self._progress.advance(node.size * node.is_file)
                return True
        return False

    def _make(self, folder: int, name: bytes, state: NodeState) -> None:
        if state.content is not None:
            fd = os.open(name, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600, dir_fd=folder)
            try:
                self._write(fd, state.content)
                return self._set_attributes(fd, state)
            finally:
                os.close(fd)
        if state.target is not None:
            os.symlink(state.target, name, dir_fd=folder)
        else:
            os.mknod(name, state.mode & ~0o7777 | 0o600, state.rdev, dir_fd=folder)
        self._set_attributes(_through(folder, name), state)

    def _write(self, fd: int, content: Content) -> None:
        offset = written = 0
        for run in self._reader.runs(content):
            if run.chunk:
                write_all(fd, self._reader.run(run), offset)
                written = offset + run.length
            offset += run.length
            self._progress.advance(run.length)
        if written < offset:
            os.ftruncate(fd, offset)

    def _set_attributes(self, file: int | bytes, state: NodeState) -> None:
        """The owner goes first, because changing it clears set-id bits and capabilities."""
        is_open = isinstance(file, int)  # Python takes `follow_symlinks=False` only with a path.
        mode = S_IMODE(state.mode) & ~SET_ID
        with _where_possible():
            os.chown(file, state.uid, state.gid, follow_symlinks=is_open)
            mode = S_IMODE(state.mode)
        # An ACL may take away the right to set the others.
        for name in sorted(state.xattrs, key=acl.ACCESS.__eq__):
            with _where_possible():
                os.setxattr(file, name, state.xattrs[name], follow_symlinks=is_open)
        if state.target is None:
            inherited = {acl.ACCESS, acl.DEFAULT} if state.is_folder else {acl.ACCESS}
            for name in inherited - state.xattrs.keys():
                with _where_possible():  # It may have inherited one here.
                    os.removexattr(file, name)
        with _where_possible():
            os.utime(file, ns=(state.atime, state.mtime), follow_symlinks=is_open)
        if state.target is None:
            with _where_possible():
                os.chmod(file, mode)


@contextmanager
def _where_possible() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _CANNOT_KEEP:
            raise


def _through(folder: int, name: bytes) -> bytes:
    """A path that stays in an open folder, however long its own path and whatever replaces it."""
    return b"/proc/self/fd/%d/%s" % (folder, name)


def _enter(parent: int, name: bytes) -> int:
    with suppress(FileExistsError):
        os.mkdir(name, 0o700, dir_fd=parent)
    return os.open(name, _FOLDER, dir_fd=parent)
