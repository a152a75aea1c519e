"""`bvfs passphrase`."""

import errno
from pathlib import Path

import click

from bvfs.cli.shared.options import examples, optional_path, vault_json_options
from bvfs.cli.shared.output import print_result, remark
from bvfs.control.places import locate_vault
from bvfs.control.session import open_session
from bvfs.folder import keys
from bvfs.model.errors import BvfsError


@click.command(epilog=examples("bvfs passphrase ~/notes"))
@optional_path
@vault_json_options
def passphrase(path: str | None, vault: Path | None, as_json: bool) -> None:
    """Change an encrypted vault's passphrase.

    Both are asked for, or are read from BVFS_PASSPHRASE and BVFS_NEW_PASSPHRASE. The key stays, so
    an earlier copy of vault.json still opens the vault with the old passphrase.
    """
    folder = locate_vault(path, vault).folder
    settings = folder.settings()
    if settings.key is None:
        cause = f"The vault {folder} is not encrypted, so it has no passphrase"
        raise BvfsError(errno.EINVAL, cause, "Only `bvfs init --encrypt` makes a vault with one")
    wrapped = keys.rewrapped(settings.key)
    with open_session(folder, past=False) as session:
        session.holder().change_key(settings.key, wrapped)
        print_result(as_json, {"store": settings.for_status()["store"]}, "Changed the passphrase")
        remark(
            "The key itself is the same. The old passphrase still opens the vault with an earlier "
            "copy of vault.json, or of the store's `settings`, such as a bucket's versioning keeps."
        )
        remark("If BVFS_PASSPHRASE is set anywhere, as for a mount at boot, change it there too.")
