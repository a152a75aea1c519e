"""`bvfs mcp`."""

import errno
from importlib.util import find_spec
from pathlib import Path

import click

from bvfs.cli.shared.options import examples, habit_option, optional_path, vault_option
from bvfs.control.places import locate
from bvfs.model.errors import BvfsError, how_to_install


@click.command(epilog=examples("bvfs mcp ~/notes/project", "bvfs mcp --read-only --exclude .env"))
@optional_path
@click.option("--read-only", is_flag=True, help="Offer only the tools that change nothing.")
@click.option(
    "--exclude",
    "excluded",
    multiple=True,
    metavar="PATTERN",
    help="Keep these paths from the agent, in gitignore syntax. Can be repeated.",
)
@vault_option
@habit_option("--json")
def mcp(path: str | None, read_only: bool, excluded: tuple[str, ...], vault: Path | None) -> None:
    """Serve a folder to an agent, by the Model Context Protocol on standard input and output.

    The agent can reach nothing outside the folder, and cannot erase the past.
    """
    if not find_spec("mcp"):
        cause = "Serving agents needs a package that is not installed"
        raise BvfsError(errno.ENOENT, cause, how_to_install("mcp"))
    from bvfs.agents.mcp.server import build
    from bvfs.agents.mcp.workspace import Workspace

    build(Workspace(locate(path, vault, follow=True), excluded), read_only=read_only).run()
