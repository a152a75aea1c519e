"""Making a vault, for `init` and `mount`."""

import click

from bvfs.cli.shared.output import remark
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import VaultSettings


def checked_url(url: str | None) -> str | None:
    if url is None:
        return None
    from bvfs.stores.urls import normal_url

    return normal_url(url)


STORE_HELP = "Keep a new vault's packs at file:///PATH, s3://BUCKET/PREFIX, gs://... or az://..."
store_option = click.option(
    "--store",
    metavar="URL",
    callback=lambda _context, _option, url: checked_url(url),
    help=STORE_HELP,
)


def make_vault(folder: VaultFolder, chosen: VaultSettings) -> None:
    """For a command that found none there."""
    from bvfs.folder.create import require_unreserved

    require_unreserved(folder)
    create(folder, chosen)


def create(folder: VaultFolder, chosen: VaultSettings) -> None:
    from bvfs.folder.create import create_vault

    abilities = create_vault(folder, chosen)
    remark(f"Made a vault in {folder}")
    if not abilities.enforces_if_absent:
        remark(
            "Its store has no conditional writes. Backups work, but unmount this vault "
            "before another takes over the store."
        )
