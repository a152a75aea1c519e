"""`bvfs unpin`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import json_option, path_argument, vault_option
from bvfs.cli.shared.pins import change_pins


@click.command()
@path_argument
@vault_option
@json_option
def unpin(path: str, vault: Path | None, as_json: bool) -> None:
    """Remove the pins on PATH and under it."""
    change_pins("unpin", path, vault, as_json)
