"""What `mount --server` does before it mounts."""

import errno
import os

from bvfs.cli.shared.output import remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.folder import settings
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.protocol import wire


def create(folder: VaultFolder, server: str, subtree: str | None, device: str | None) -> None:
    from bvfs.replica.create import join

    name, path = (
        settings.host_name() if device is None else _checked(device),
        _normal(subtree or ""),
    )
    with progress_bar("Fetching the catalog", " changes") as progress:
        join(folder, settings.fresh()._replace(store=server, name=name, path=path), progress)
    remark(f"Made a replica of {server} in {folder}")


def require(
    folder: VaultFolder, server: str | None, subtree: str | None, device: str | None
) -> None:
    """Options that are left out stay as they were. The subtree and the tenant may not change."""
    found = folder.settings()
    if server and server != found.store:
        from bvfs.replica.create import readdress

        if not (found.is_replica and readdress(folder, server)):
            cause = f"The vault {folder} is not a replica of {server}"
            raise BvfsError(errno.EINVAL, cause, "Choose another --vault, or use `bvfs migrate`")
        remark(f"The vault's server has moved to {server}")
    if subtree is not None and _normal(subtree) != found.path:
        cause = f"The vault {folder} is a replica of {shown(found.path)}"
        raise BvfsError(errno.EINVAL, cause, "Leave out --path, or choose another --vault")
    if device is not None and device != found.name:
        with folder.held(patience=5):
            folder.change_setting("name", _checked(device))


def _normal(subtree: str) -> str:
    return os.path.normpath("/" + subtree.lstrip("/"))


def _checked(device: str) -> str:
    wire.check_device_name(device)
    return device
