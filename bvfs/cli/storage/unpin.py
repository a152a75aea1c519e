"""`bvfs unpin`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import examples, path_argument, vault_json_options
from bvfs.cli.storage.pin import change_pins


@click.command(epilog=examples("bvfs unpin reports"))
@path_argument
@vault_json_options
def unpin(path: str, vault: Path | None, as_json: bool) -> None:
    """Remove the pins on PATH and under it."""
    change_pins(path, vault, as_json, pinning=False)
