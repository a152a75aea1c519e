"""`bvfs pin`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import json_option, path_argument, vault_option
from bvfs.cli.shared.pins import change_pins


@click.command()
@path_argument
@vault_option
@json_option
def pin(path: str, vault: Path | None, as_json: bool) -> None:
    """Fetch a file or a tree, and keep its content on this machine from now on."""
    change_pins("pin", path, vault, as_json)
