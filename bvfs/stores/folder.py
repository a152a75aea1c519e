"""A store in a local folder: one file for each object."""

import errno
import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bvfs.model.disk import read_with_neighbours, sync_folder, temporary_file, write_all
from bvfs.model.errors import explained
from bvfs.stores.protocol import (
    Abilities,
    MissingObject,
    ObjectExists,
    ShortObject,
    StoredObject,
    StoreError,
    StoreRefused,
    StoreUnavailable,
    checked_key,
    is_key,
)

_UPLOADS = ".uploads"
_COPY_SIZE = 1 << 20
_LASTING = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EISDIR, errno.ELOOP}
_NO_HARD_LINKS = {errno.EPERM, errno.ENOTSUP, errno.ENOSYS}


class FolderStore:
    """The first write makes the root. A root that vanishes is an unplugged disk, not a loss."""

    abilities = Abilities(enforces_if_absent=True, local=True)

    def __init__(self, root: Path, *, existing: bool = False) -> None:
        self.root = root.absolute()
        self.url = self.root.as_uri()
        self._root = str(self.root)
        self._root_was_there = existing or os.path.isdir(self._root)
        self._durable_folders: set[str] = set()

    def path(self, key: str) -> Path:
        return Path(self._path(key))

    def make_root(self) -> None:
        with self._translating():
            self._make_folder(self._root)

    def put(self, key: str, data: bytes, *, if_absent: bool = False) -> None:
        self._write(key, [data], if_absent=if_absent)

    def put_file(self, key: str, path: Path) -> None:
        with path.open("rb") as source:
            self._write(key, iter(lambda: source.read(_COPY_SIZE), b""), if_absent=False)

    def adopt(self, key: str, path: Path) -> None:
        """Move an already synced file into the store. The move is durable on return.

        The new name is synced before the old one goes, so no power cut leaves it with neither.
        """
        target = self._path(key)
        os.chmod(path, 0o600)
        with self._translating():
            self._make_folder(os.path.dirname(target))
            try:
                os.link(path, target)
            except OSError as error:
                if error.errno not in {errno.EXDEV, errno.EEXIST, *_NO_HARD_LINKS}:
                    raise
                self.put_file(key, path)
            sync_folder(os.path.dirname(target))
            path.unlink()
            sync_folder(path.parent)

    def read(self, key: str, offset: int = 0, length: int | None = None) -> bytes:
        try:
            fd = os.open(self._path(key), os.O_RDONLY)
            try:
                if length is None:
                    length = max(os.fstat(fd).st_size - offset, 0)
                data = read_with_neighbours(fd, length, offset)
                if len(data) < length or (not length and os.fstat(fd).st_size < offset):
                    raise ShortObject(self.url, key, offset + length)
                return data
            finally:
                os.close(fd)
        except FileNotFoundError:
            self._require_root()
            raise MissingObject(self.url, key) from None
        except OSError as error:
            raise self._translated(error) from error

    def list(self, prefix: str = "") -> Iterator[StoredObject]:
        with self._translating():
            yield from self._walk("", prefix)

    def delete(self, key: str) -> None:
        target = self._path(key)
        with self._translating():
            try:
                os.unlink(target)
            except FileNotFoundError:
                self._require_root()
            else:
                sync_folder(os.path.dirname(target))

    def abort_uploads(self, older_than_ns: int) -> int:
        aborted = 0
        with self._translating():
            for entry in self._entries(_UPLOADS):
                with suppress(FileNotFoundError):  # It finished meanwhile.
                    if entry.stat().st_mtime_ns < older_than_ns:
                        os.unlink(entry)
                        aborted += 1
        return aborted

    def _path(self, key: str) -> str:
        return f"{self._root}/{checked_key(key)}"

    def _write(self, key: str, pieces: Iterable[bytes], *, if_absent: bool) -> None:
        target = self._path(key)
        folder, uploads = os.path.dirname(target), f"{self._root}/{_UPLOADS}"
        with self._translating():
            self._make_folder(uploads)
            self._make_folder(folder)
            with temporary_file(uploads) as (fd, temporary):
                offset = 0
                for piece in pieces:
                    write_all(fd, piece, offset)
                    offset += len(piece)
                os.fsync(fd)
                try:
                    (_name_if_absent if if_absent else os.replace)(temporary, target)
                except FileExistsError:
                    # The caller may take this for its own earlier try, and rely on the object.
                    sync_folder(folder)
                    raise ObjectExists(self.url, key) from None
            sync_folder(folder)

    def _make_folder(self, folder: str) -> None:
        # To be there is not enough: whoever made it may not have synced its name.
        if folder in self._durable_folders and os.path.isdir(folder):
            return
        if folder == self._root:
            self._require_root()
            _make_with_parents(folder)
            self._root_was_there = True
        else:
            self._make_folder(os.path.dirname(folder))
            with suppress(FileExistsError):
                os.mkdir(folder, 0o700)
            sync_folder(os.path.dirname(folder))
        self._durable_folders.add(folder)

    def _walk(self, folder: str, prefix: str) -> Iterator[StoredObject]:
        # A folder sorts with its slash, where the keys in it belong.
        keyed = {
            folder + entry.name + ("/" if entry.is_dir() else ""): entry
            for entry in self._entries(folder)
            if is_key(entry.name)
        }
        for key in sorted(keyed):
            if key.endswith("/"):
                if key.startswith(prefix) or prefix.startswith(key):
                    yield from self._walk(key, prefix)
            elif key.startswith(prefix):
                try:
                    status = keyed[key].stat()
                except FileNotFoundError:  # It was deleted meanwhile.
                    self._require_root()
                    continue
                yield StoredObject(key, status.st_size)

    def _entries(self, folder: str) -> tuple[os.DirEntry[str], ...]:
        try:
            return tuple(os.scandir(f"{self._root}/{folder}"))
        except FileNotFoundError:
            self._require_root()
            return ()

    def _require_root(self) -> None:
        if self._root_was_there and not os.path.isdir(self._root):
            raise StoreUnavailable(self.url, "its folder is gone")

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._translated(error) from error

    def _translated(self, error: OSError) -> StoreError:
        why = explained(error).cause
        if error.errno in _LASTING:
            return StoreRefused(self.url, why, "Check that it is a folder that this user may write")
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        return StoreUnavailable(self.url, why, errno.ENOSPC if full else errno.EIO)


def _make_with_parents(folder: str) -> None:
    if os.path.isdir(folder):
        return
    parent = os.path.dirname(folder)
    _make_with_parents(parent)
    with suppress(FileExistsError):
        os.mkdir(folder, 0o700)
    sync_folder(parent)


def _name_if_absent(temporary: str, target: str) -> None:
    try:
        os.link(temporary, target)
        return
    except OSError as error:
        if error.errno not in _NO_HARD_LINKS:
            raise
    lock = os.open(os.path.dirname(target), os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if os.path.lexists(target):
            raise FileExistsError(target)
        os.rename(temporary, target)
    finally:
        os.close(lock)
