"""`init`, and what `mount` shares with it."""

from pathlib import Path

import click

from bvfs.cli.options import LOCAL_PATH, json_option
from bvfs.cli.output import print_json, remark
from bvfs.folder import keys, settings
from bvfs.folder.layout import VaultFolder
from bvfs.folder.settings import Settings


def _normal_url(url: str | None) -> str | None:
    if url is None:
        return None
    from bvfs.stores.urls import normal_url

    return normal_url(url)


_STORE_HELP = "Keep a new vault's packs at file:///PATH, s3://BUCKET/PREFIX, gs://... or az://..."
store_option = click.option(
    "--store",
    metavar="URL",
    callback=lambda _context, _option, url: _normal_url(url),
    help=_STORE_HELP,
)


@click.command()
@click.argument("vault", type=LOCAL_PATH)
@click.option("--store", metavar="URL", help=_STORE_HELP)
@click.option("--encrypt", is_flag=True, help="Encrypt all that goes to the store.")
@click.option(
    "--hash",
    "hash_name",
    type=click.Choice(settings.HASHES),
    default=settings.HASHES[0],
    help="What names a chunk.",
)
@click.option(
    "--chunking",
    type=click.Choice(settings.CHUNKINGS),
    default=settings.CHUNKINGS[0],
    help="Cut files by their content, or keep them whole up to 32 MiB.",
)
@json_option
def init(
    vault: Path, store: str | None, encrypt: bool, hash_name: str, chunking: str, as_json: bool
) -> None:
    """Make a vault, without mounting it."""
    from bvfs.folder.create import reserve

    reserve(folder := VaultFolder(vault))
    store, key = _normal_url(store), keys.new_key() if encrypt else None
    _create(
        folder, settings.fresh()._replace(store=store, hash=hash_name, chunking=chunking, key=key)
    )
    if as_json:
        print_json({"vault": str(folder.path)})


def make_vault(folder: VaultFolder, chosen: Settings) -> None:
    """For a command that found none there."""
    from bvfs.folder.create import require_unreserved

    require_unreserved(folder)
    _create(folder, chosen)


def _create(folder: VaultFolder, chosen: Settings) -> None:
    from bvfs.folder.create import create_vault

    abilities = create_vault(folder, chosen)
    remark(f"Made a vault in {folder}")
    if not abilities.enforces_if_absent:
        remark(
            "Its store has no conditional writes. Backups work, but unmount this vault "
            "before another takes over the store."
        )
