"""What lies where in a vault's folder, and the lock by which one process holds it."""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bvfs.folder import settings
from bvfs.folder.settings import VaultSettings
from bvfs.model.disk import sync_folder, write_atomically
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown


class InUse(BvfsError):
    def __init__(self, folder: "VaultFolder") -> None:
        cause = f"The vault {folder} is in use by another process"
        super().__init__(errno.EBUSY, cause, "Unmount it, or wait for that command to end")


class NotWritable(BvfsError):
    def __init__(self, folder: "VaultFolder") -> None:
        cause = f"The vault {folder} can only be read, since its folder cannot be written"
        super().__init__(errno.EROFS, cause, "Make its disk writable, or copy it to another")


class VaultFolder:
    def __init__(self, path: Path) -> None:
        self.path = path = Path(os.path.realpath(path))
        self.settings_file = path / "vault.json"
        self.unfinished_settings = path / "vault.new"  # Renamed once the folder is complete.
        self.standing = path / "backup.json"
        self.catalog = path / "catalog.db"
        self.index = path / "index.db"
        self.tallies = path / "tallies.db"
        self.store = path / "store"
        self.outbox = path / "outbox"  # Packs that are not yet in the store.
        self.cache = path / "cache"
        self.pinned = path / "pinned"
        self.pins = path / "pins"
        self.spools = path / "spools"
        self.ballast = path / "ballast"
        self.copy_witness = path / "copy-witness"
        self.lockers = path / "lockers"
        self.adoption = path / "adoption.json"  # While a folder is being adopted.
        self.sources = path / "sources"  # What `bvfs backup` remembers of each.
        self.socket = path / "control.sock"
        self.forking_lock = path / "forking.lock"  # Held while a sandbox's fork is made.
        self.holds = path / "holds.lock"  # See `holds`.
        self.log = path / "bvfs.log"
        self.origin_link = path / "stands-in-for"  # See `stand_in`.
        link = self.origin_link
        self.origin = Path(os.path.realpath(link)) if os.path.islink(link) else path

    def __str__(self) -> str:
        return shown(str(self.origin))

    def is_stand_in(self) -> bool:
        return self.origin != self.path

    def make(self) -> None:
        """New folders above it are durable on return. Its own name is synced once it is a vault."""
        new = [above for above in self.path.parents if not above.exists()]
        self.path.mkdir(0o700, parents=True, exist_ok=True)
        for above in new:
            sync_folder(above.parent)

    def is_vault(self) -> bool:
        return self.settings_file.exists()

    def settings(self) -> VaultSettings:
        if not self.is_vault():
            cause = f"{self} is not a vault" if self.path.exists() else f"{self} does not exist"
            raise BvfsError(errno.ENOENT, cause, "Check the path, or make a vault with `bvfs init`")
        return settings.load(self.settings_file)

    def wait_until_free(self) -> None:
        # If not, someone has taken it up again. A stand-in goes with its mount.
        with suppress(InUse, FileNotFoundError), self.held(patience=10):
            pass

    def change_setting(self, name: str, value: Any) -> None:
        """Durably. The caller holds the vault. Whatever needs a setting reads it afresh."""
        if self.is_stand_in():
            raise NotWritable(self)
        try:
            changed = settings.checked(self.settings()._replace(**{name: value}))
        except ValueError as error:
            raise BvfsError(errno.EINVAL, f"The setting cannot be changed: {error}") from None
        self.save_settings(changed)

    def save_settings(self, changed: VaultSettings) -> None:
        write_atomically(self.settings_file, settings.encode(changed))

    @contextmanager
    def held(self, patience: float = 0) -> Iterator[None]:
        """Be the one process that may change the vault. Raises InUse after `patience` seconds."""
        deadline = time.monotonic() + patience
        fd = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            while True:
                try:
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    if time.monotonic() >= deadline:
                        raise InUse(self) from None
                    time.sleep(0.01)
            yield
        finally:
            os.close(fd)
