"""What a sandbox must not see: vaults, their stores, credentials, and other programs' sockets."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from platformdirs import user_config_path

from bvfs.control import known_vaults
from bvfs.control.mounts import Mounted, mount_table
from bvfs.folder.layout import VaultFolder
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError
from bvfs.stores.urls import folder_of

# In any case, and after a byte order mark: bvfs itself reads them so.
_SECRET_VARIABLE = re.compile(r"\ufeff?(BVFS_|AWS_|AZURE_|GOOGLE_APPLICATION_CREDENTIALS)", re.I)
_USUAL_PLACES = (
    *("~/.config/bvfs", "~/.local/share/bvfs"),
    *("~/.aws", "~/.boto", "/etc/boto.cfg", "~/.azure", "~/.config/gcloud"),
    "~/.ssh",  # A key there may open a shell on this very machine.
)
_NAMING_VARIABLES = (
    "AWS_SHARED_CREDENTIALS_FILE",
    "AWS_CONFIG_FILE",
    "AWS_CREDENTIAL_FILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
    "BOTO_CONFIG",
    "AZURE_CONFIG_DIR",
    "GOOGLE_APPLICATION_CREDENTIALS",
)


def without_secrets(environment: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in environment.items() if not _SECRET_VARIABLE.match(name)}


def secret_paths() -> set[bytes]:
    """Real paths that exist."""
    own = user_config_path("bvfs"), known_vaults.data_folder()
    for folder in own:
        with suppress(OSError):  # Only what exists can be covered, and these may be filled later.
            folder.mkdir(0o700, parents=True, exist_ok=True)
    named = filter(None, map(os.environ.get, _NAMING_VARIABLES))
    places = [*own, *(Path(os.path.expanduser(each)) for each in (*_USUAL_PLACES, *named))]
    mounted = (mount.vault for mount in mount_table() if mount.vault)  # One may be a stand-in.
    for vault in map(VaultFolder, {*known_vaults.folders(), *mounted}):
        places += vault.path, *_stores_of(vault)
    return with_aliases({os.path.realpath(os.fsencode(place)) for place in places})


def _stores_of(vault: VaultFolder) -> Iterator[Path]:
    yield vault.store  # It may be a link to another disk.
    with suppress(BvfsError, OSError):  # It is gone, or is another user's.
        settings = vault.settings()
        if settings.store and not settings.is_replica and (folder := folder_of(settings.store)):
            yield folder


def socket_paths() -> set[bytes]:
    """A read-only mount does not keep a program from connecting to a socket on it."""
    bound = re.findall(rb"^(?:\S+ +){7}(/.*)$", Path("/proc/net/unix").read_bytes(), re.M)
    outside = (path for path in set(bound) if not is_within(path, b"/proc"))
    found = (os.path.realpath(path) for path in outside if _is_socket(path))
    return with_aliases(set(found))


def _is_socket(path: bytes) -> bool:
    with suppress(OSError):
        return Path(os.fsdecode(path)).is_socket()
    return False


def with_aliases(real_paths: set[bytes]) -> set[bytes]:
    """Those that exist, and each place where a bind mount shows one of them or a part of it."""
    table = list({mount.point: mount for mount in mount_table()}.values())
    found = {path for path in real_paths if os.path.exists(path)}
    return found | {alias for path in found for alias in _aliases(table, path)}


def _aliases(table: list[Mounted], path: bytes) -> Iterator[bytes]:
    above = (mount for mount in table if is_within(path, mount.point))
    if (home := max(above, key=lambda mount: len(mount.point), default=None)) is None:
        return
    inner = os.path.normpath(os.path.join(home.root, os.path.relpath(path, home.point)))
    for mount in table:
        if mount.device != home.device:
            continue
        with suppress(OSError):  # Another mount may lie over it.
            if is_within(mount.root, inner):
                if os.stat(mount.point).st_dev == os.stat(path).st_dev:
                    yield mount.point
            elif is_within(inner, mount.root):
                alias = os.path.join(mount.point, os.path.relpath(inner, mount.root))
                if os.path.samefile(alias, path):
                    yield alias
