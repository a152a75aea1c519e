"""`bvfs unlock`."""

from pathlib import Path

import click

from bvfs.cli.shared.locking import ask_about_lock
from bvfs.cli.shared.options import examples, path_argument
from bvfs.cli.shared.output import print_result
from bvfs.cli.shared.servers import find_server, server_options
from bvfs.model.text import shown


@click.command(epilog=examples("bvfs unlock design.psd"))
@path_argument
@click.option("--force", is_flag=True, help="End another user's lock. Admins and owners may.")
@server_options
def unlock(
    path: str, force: bool, vault: Path | None, server: str | None, space: str | None, as_json: bool
) -> None:
    """Let other users change a locked file again.

    Your mount's saves reach the server first.
    """
    ended = ask_about_lock(find_server(path, vault, server, space), "DELETE", force=force)
    print_result(as_json, ended, f"Unlocked {shown(path)}")
