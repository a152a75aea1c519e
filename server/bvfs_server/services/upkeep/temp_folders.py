"""Temporary folders that a kill does not leave behind for good."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_PREFIX = "bvfs-server-scratch-"


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Each is locked while it is in use, so those that are not are removed first."""
    for left in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError), _locked(left):  # It is in use, gone, or another user's.
            shutil.rmtree(left)
    while True:
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX))
        with ExitStack() as stack:
            try:
                stack.enter_context(_locked(folder))
                folder.stat()
            except (BlockingIOError, FileNotFoundError):  # Another process took it for a left one.
                continue
            stack.callback(shutil.rmtree, folder)
            yield folder
            return


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(fd)
