"""The benchmark's own place on the disk under test."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmark.processes import run

MIB = 1 << 20


def home() -> Path:
    """Not the temporary folder, which is often held in memory."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bvfs-bench"
    folder.mkdir(parents=True, exist_ok=True)
    return folder.resolve()


@contextmanager
def work_folder() -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="run-", dir=home()))
    try:
        yield folder
    finally:
        run("rm", "-rf", "--one-file-system", folder)


def bytes_under(folder: Path) -> int:
    """The summed sizes of the files under a folder that a daemon may be changing."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.lstat(os.path.join(parent, name)).st_size
    return total


def is_mounted(folder: Path) -> bool:
    """Asks the mount table, because a dead or hung mount does not answer stat."""
    escaped = b"".join(
        b"\\%03o" % byte if byte in b" \t\n\\" else bytes([byte]) for byte in bytes(folder)
    )
    return b" %s " % escaped in Path("/proc/self/mounts").read_bytes()
