"""`bvfs init`."""

from pathlib import Path

import click

from bvfs.cli.shared.creation import STORE_HELP, checked_url, create
from bvfs.cli.shared.options import LOCAL_PATH, examples, json_option
from bvfs.cli.shared.output import print_json
from bvfs.folder import keys, settings
from bvfs.folder.layout import VaultFolder


@click.command(
    epilog=examples(
        "bvfs init ~/new-vault", "bvfs init ~/private --store s3://my-bucket/private --encrypt"
    )
)
@click.argument("vault", type=LOCAL_PATH)
@click.option("--store", metavar="URL", help=STORE_HELP)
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
    store, key = checked_url(store), keys.new_key() if encrypt else None
    create(
        folder, settings.fresh()._replace(store=store, hash=hash_name, chunking=chunking, key=key)
    )
    if as_json:
        print_json({"vault": str(folder.path)})
