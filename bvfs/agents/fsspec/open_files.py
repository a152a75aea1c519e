"""fsspec's open files. They hold no session, so one may stay open while its vault is mounted."""

import os
from collections.abc import Callable
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from bvfs.model.limits import MIB

_KEPT_IN_MEMORY = 16 * MIB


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
