"""The fsspec file system and its open files. fsspec builds its other methods on these.

An open file holds no session, so it may stay open while its vault is mounted.
"""

import errno
import os
import posixpath
import stat
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial, wraps
from glob import has_magic
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from fsspec.implementations.local import make_path_posix
from fsspec.spec import AbstractBufferedFile, AbstractFileSystem
from fsspec.utils import isfilelike

from bvfs.agents.fsspec import writing
from bvfs.agents.fsspec.urls import UrlResolver
from bvfs.commands.own_files import is_own, refuse_own
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import Refused
from bvfs.model.limits import MIB
from bvfs.model.records import Content, Node
from bvfs.model.units import SECOND
from bvfs.namespace import paths

_TYPES = {stat.S_IFDIR: "directory", stat.S_IFREG: "file", stat.S_IFLNK: "link"}
_KEPT_IN_MEMORY = 16 * MIB


def _as_one_call(method: Callable[..., Any]) -> Callable[..., Any]:
    """For methods that make many calls: taking up an unmounted vault for each would be slow."""

    @wraps(method)
    def call(self: "BvfsFileSystem", *arguments: Any, **options: Any) -> Any:
        with self._resolver.call():
            return method(self, *arguments, **options)

    return call


class BvfsFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Paths lie in a mount; or with `vault`, they start at that vault's root, mounted or not.

    With `at`, a WHEN or a datetime, it shows that moment and is read-only.
    """

    protocol = "bvfs"
    root_marker = "/"
    cachable = False  # It holds nothing, and a relative `vault` depends on the current folder.

    def __init__(
        self,
        vault: str | os.PathLike[str] | None = None,
        at: str | datetime | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        when = at if at is None or isinstance(at, str) else at.isoformat()
        self._resolver = UrlResolver(
            None if vault is None else Path(vault).expanduser().resolve(), when
        )

    cat = _as_one_call(AbstractFileSystem.cat)
    cat_file = _as_one_call(AbstractFileSystem.cat_file)
    copy = _as_one_call(AbstractFileSystem.copy)
    du = _as_one_call(AbstractFileSystem.du)
    find = _as_one_call(AbstractFileSystem.find)
    get = _as_one_call(AbstractFileSystem.get)
    pipe = _as_one_call(AbstractFileSystem.pipe)
    pipe_file = _as_one_call(AbstractFileSystem.pipe_file)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        if isinstance(path, list):
            return [cls._strip_protocol(each) for each in path]
        return "/" + super()._strip_protocol(path).lstrip("/")

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        with self._resolver.finding(path := self._strip_protocol(path)) as found:
            return _details(path, found.node())

    def exists(self, path: str, **_: Any) -> bool:
        """A fault of the vault is raised, and never taken for an absent file."""
        with suppress(FileNotFoundError):
            return bool(self.info(path))
        return False

    def modified(self, path: str) -> datetime:
        return datetime.fromtimestamp(self.info(path)["mtime"], UTC)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        with self._resolver.finding(path := self._strip_protocol(path)) as found:
            if (node := found.node()).is_folder:
                below = paths.children(found.session.rows, node.id, found.seq)
                listed = [self._listed(posixpath.join(path, os.fsdecode(n)), c) for n, c in below]
            else:
                listed = [_details(path, node)]
        return listed if detail else [each["name"] for each in listed]

    def _listed(self, path: str, node: Node) -> dict[str, Any]:
        """A link to a file counts as that file. Following others could make a walk endless."""
        with suppress(OSError):
            if node.is_symlink and (followed := self.info(path))["type"] == "file":
                return followed
        return _details(path, node)

    def _open(self, path: str, mode: str = "rb", **options: Any) -> AbstractBufferedFile:
        with self._resolver.finding(path, changing=mode != "rb") as found:
            folder = found.session.folder
            if mode == "rb":
                fetch = partial(self._read, folder, found.content())
                return VersionFile(self, _details(path, found.node()), fetch, **options)
            writing.saving_to(found, mode, found.seq)
        return DraftFile(self, path, mode, folder.path, partial(self._save, path, mode), **options)

    def _read(self, folder: VaultFolder, content: Content, start: int, end: int) -> bytes:
        with self._resolver.session(folder) as session:
            return b"".join(session.reader.stream(content, start, min(end, content.size)))

    def _save(self, path: str, mode: str, draft: IO[bytes]) -> None:
        with self._resolver.finding(path, changing=True) as file:
            writing.save(file, mode, draft)

    @_as_one_call
    def put(self, lpath: Any, rpath: Any, *arguments: Any, **options: Any) -> None:
        """The vault's own folder is left out of a tree, and refused if it is asked for."""
        named = {make_path_posix(each) for each in (lpath if isinstance(lpath, list) else [lpath])}
        super().put(lpath, rpath, *arguments, **options, named=named)

    @_as_one_call
    def put_file(
        self, lpath: Any, rpath: str, *arguments: Any, named: Any = None, **options: Any
    ) -> None:
        folder = self._resolver.folder(self._strip_protocol(rpath))
        if not is_own(folder, lpath):
            super().put_file(lpath, rpath, *arguments, **options)
        elif named is None or make_path_posix(lpath) in named:
            refuse_own(folder, lpath)

    @_as_one_call
    def get_file(self, rpath: str, lpath: Any = None, *arguments: Any, **options: Any) -> None:
        if lpath is not None and not isfilelike(lpath):
            refuse_own(self._resolver.folder(self._strip_protocol(rpath)), lpath)
        super().get_file(rpath, lpath, *arguments, **options)

    @_as_one_call
    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        if not create_parents:
            self.info(self._parent(path))
        self.makedirs(path)

    @_as_one_call
    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        if self.exists(path) and not (exist_ok and self.isdir(path)):
            raise Refused(errno.EEXIST, path)
        with self._resolver.finding(self._strip_protocol(path), changing=True) as folder:
            writing.make_folders(folder)

    def cp_file(self, path1: str, path2: str, **_: Any) -> None:
        with (
            self._resolver.finding(self._strip_protocol(path1)) as source,
            self._resolver.finding(self._strip_protocol(path2), changing=True) as target,
        ):
            writing.copy(source, target)

    @_as_one_call
    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: Any = None, **_: Any
    ) -> None:
        """One path to another is a rename, which keeps its history."""
        if not (isinstance(path1, str) and isinstance(path2, str)) or has_magic(path1) or maxdepth:
            super().mv(path1, path2, recursive=recursive, maxdepth=maxdepth)
            return
        old, new = self._strip_protocol([path1, path2])
        if old != new and (path2.endswith("/") or self.isdir(new)):
            new = posixpath.join(new, posixpath.basename(old))
        with (
            self._resolver.finding(old, follow=False, changing=True) as source,
            self._resolver.finding(new, follow=False, changing=True) as target,
        ):
            writing.move(source, target)

    @_as_one_call
    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        if maxdepth is not None:
            super().rm(path, recursive, maxdepth)
            return
        for each in reversed(self.expand_path(path)):
            self._remove(each, recursive=recursive)

    def rm_file(self, path: str) -> None:
        self._remove(path, recursive=False)

    @_as_one_call
    def rmdir(self, path: str) -> None:
        if self.info(path)["type"] != "directory":
            raise Refused(errno.ENOTDIR, path)
        self._remove(path, recursive=False)

    def _remove(self, path: str, *, recursive: bool) -> None:
        with self._resolver.finding(self._strip_protocol(path), follow=False, changing=True) as top:
            if not recursive and top.session.rows.has_entries(top.node().id):
                raise Refused(errno.ENOTEMPTY, path, "Give recursive=True")
            writing.remove(top)


def _details(path: str, node: Node) -> dict[str, Any]:
    return {
        "name": path,
        "size": node.size,
        "type": _TYPES.get(stat.S_IFMT(node.mode), "other"),
        "mode": node.mode,
        "uid": node.uid,
        "gid": node.gid,
        "mtime": node.mtime / SECOND,
    }


class VersionFile(AbstractBufferedFile):  # type: ignore[misc]
    """It reads the version that it was opened on, whatever is saved meanwhile."""

    def __init__(
        self,
        fs: AbstractFileSystem,
        details: dict[str, Any],
        fetch: Callable[[int, int], bytes],
        **options: Any,
    ) -> None:
        self.details, self._fetch = details, fetch
        super().__init__(fs, details["name"], "rb", **options)

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._fetch(start, end)


class DraftFile(AbstractBufferedFile):  # type: ignore[misc]
    """What is written waits in `folder` with no name, and is saved whole at the commit."""

    def __init__(
        self,
        fs: AbstractFileSystem,
        path: str,
        mode: str,
        folder: os.PathLike[str],
        save: Callable[[IO[bytes]], None],
        **options: Any,
    ) -> None:
        self._save = save
        self._draft = SpooledTemporaryFile(_KEPT_IN_MEMORY, dir=os.fspath(folder))  # noqa: SIM115
        super().__init__(fs, path, mode, **options)

    def _upload_chunk(self, final: bool = False) -> bool:
        try:
            self._draft.write(self.buffer.getvalue())
        except BaseException:
            self.discard()  # Closing the file must not save it with a part missing.
            raise
        if final and self.autocommit:
            self.commit()
        return True

    def commit(self) -> None:
        with self._draft:
            self._draft.seek(0)
            self._save(self._draft)

    def discard(self) -> None:
        self.closed = True
        self._draft.close()
