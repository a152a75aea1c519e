"""Reading a vault whose folder cannot be written, as on a disk that has turned read-only.

Even to read, SQLite writes beside its file, and work that a crash left unsealed has to be sealed.
So a temporary folder stands in for the vault, with copies of what may change and links to the rest.
"""

import errno
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown

_PATIENCE_SECONDS = 30  # Other commands hold the folder while they copy from it.


def is_needed(folder: VaultFolder) -> bool:
    return folder.is_vault() and not os.access(folder.path, os.W_OK)


@contextmanager
def standing_in(folder: VaultFolder) -> Iterator[VaultFolder]:
    """A vault that shows all that this one holds, takes no change, and sends nothing anywhere."""
    folder.settings()
    with tempfile.TemporaryDirectory(prefix="bvfs-") as path:
        with folder.held(_PATIENCE_SECONDS):
            _fill(Path(path), folder)
        copy = VaultFolder(Path(path))
        copy.change_setting("indexing", "off")  # An index would be thrown away with the folder.
        copy.origin_link.symlink_to(folder.path)
        yield VaultFolder(copy.path)


def _fill(target: Path, folder: VaultFolder) -> None:
    left_out = folder.ballast.name, folder.index.stem, folder.log.name, folder.pins.name
    copies = []
    for path in folder.path.iterdir():
        if path == folder.store:
            (target / path.name).symlink_to(path)
        elif path in (folder.outbox, folder.cache, folder.pinned):
            # Their files are only read, or deleted, which takes just the link.
            (target / path.name).mkdir()
            for name in os.listdir(path):
                (target / path.name / name).symlink_to(path / name)
        elif path == folder.spools or (
            path.is_file() and not path.name.startswith(left_out) and not path.name.endswith("-shm")
        ):
            copies.append(path)
    # Spools are sparse, which shutil would not keep.
    command: list[str | Path] = ["cp", "-R", "--no-preserve=mode", "--", *copies, target]
    done = subprocess.run(command, capture_output=True)
    if done.returncode:
        why = shown(done.stderr.strip().split(b"\n")[0])
        cause = f"The vault {folder} cannot be written, nor copied to a temporary folder: {why}"
        raise BvfsError(errno.EIO, cause, "Set TMPDIR to a folder with room for its catalog")
