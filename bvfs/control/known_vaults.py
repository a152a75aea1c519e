"""The vaults that this user has made or mounted, and where each was mounted."""

import errno
import fcntl
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from platformdirs import user_data_path

from bvfs.control.mounts import mount_table
from bvfs.folder.layout import VaultFolder
from bvfs.model.disk import write_atomically
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown

_MISSING_KEPT = 100  # Such a vault may only be on a disk that is unplugged.


class Use(NamedTuple):
    vault: Path
    point: bytes | None = None  # None for a vault that was made, and not mounted.
    read_only: bool = False


def data_folder() -> Path:
    """It holds the list, and is where vaults go by default."""
    return user_data_path("bvfs")


def uses() -> list[Use]:
    """Latest first. A vault has one for each mount point, and may be missing by now."""
    file = data_folder() / "vaults.json"
    try:
        return [
            Use(Path(each["vault"]), each["path"] and os.fsencode(each["path"]), each["read_only"])
            for each in json.loads(file.read_bytes())
        ]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except (ValueError, KeyError, TypeError):
        cause = f"The list of vaults in {shown(str(file))} cannot be read"
        next_step = "Delete that file, and give --vault when you next mount each vault"
        raise BvfsError(errno.EINVAL, cause, next_step) from None


def note(use: Use) -> None:
    """Durably, if it can be done: a service may have no home folder, and a disk may be full."""
    with suppress(OSError, RuntimeError, BvfsError):
        data_folder().mkdir(0o700, parents=True, exist_ok=True)
        lock = os.open(data_folder(), os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if (earlier := uses())[:1] != [use]:
                _save([use, *(each for each in earlier if not _replaces(use, each))])
        finally:
            os.close(lock)


def _replaces(use: Use, earlier: Use) -> bool:
    return use.vault == earlier.vault and (earlier == use or earlier.point is None)


def _save(listed: list[Use]) -> None:
    # Looking at a vault could hang on its disk, so a short list is not looked through.
    missing = [each for each in listed[_MISSING_KEPT:] if not _is_vault(each.vault)]
    records = [
        {"vault": str(vault), "path": point and os.fsdecode(point), "read_only": read_only}
        for vault, point, read_only in (each for each in listed if each not in missing)
    ]
    write_atomically(data_folder() / "vaults.json", json.dumps(records, indent=2).encode() + b"\n")


def folders() -> list[Path]:
    """Every vault that is there: the listed ones, the mounted ones, and those in the data folder.

    The last include the links by which release 0.1.0 remembered a mount point's vault.
    """
    found = [each.vault for each in uses()]
    found += (mount.vault for mount in mount_table() if mount.vault)
    found += sorted(data_folder().glob("*"))
    return list(dict.fromkeys(VaultFolder(path).origin for path in found if _is_vault(path)))


def _is_vault(path: Path) -> bool:
    return os.path.exists(VaultFolder(path).settings_file)
