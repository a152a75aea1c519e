"""`bvfs lock`."""

from pathlib import Path

import click

from bvfs.cli.shared.locking import ask_about_lock
from bvfs.cli.shared.options import examples, path_argument
from bvfs.cli.shared.output import print_result
from bvfs.cli.shared.servers import find_server, server_options
from bvfs.model.text import shown


@click.command(epilog=examples("bvfs lock design.psd"))
@path_argument
@server_options
def lock(
    path: str, vault: Path | None, server: str | None, space: str | None, as_json: bool
) -> None:
    """Keep other users from saving, renaming or deleting a file.

    On return, your mount has the file's latest version.
    """
    taken = ask_about_lock(find_server(path, vault, server, space), "PUT")
    print_result(as_json, taken, f"Locked {shown(path)}")
