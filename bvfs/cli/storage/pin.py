"""`bvfs pin`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import examples, path_argument, vault_json_options
from bvfs.cli.shared.pins import change_pins


@click.command(epilog=examples("bvfs pin reports"))
@path_argument
@vault_json_options
def pin(path: str, vault: Path | None, as_json: bool) -> None:
    """Fetch a file or a tree, and keep its content on this machine from now on."""
    change_pins(path, vault, as_json, pinning=True)
