"""`bvfs mcp`."""

import errno
from importlib.util import find_spec
from pathlib import Path

import click

from bvfs.cli.shared.options import examples, habit_option, optional_path, vault_option
from bvfs.control.places import locate
from bvfs.model.errors import BvfsError, how_to_install


@click.command(epilog=examples("bvfs mcp ~/notes/project"))
@optional_path
@vault_option
@habit_option("--json")
def mcp(path: str | None, vault: Path | None) -> None:
    """Serve a folder to an agent, by the Model Context Protocol on standard input and output.

    The agent can reach nothing outside the folder, and cannot erase the past.
    """
    if not find_spec("mcp"):
        cause = "Serving agents needs a package that is not installed"
        raise BvfsError(errno.ENOENT, cause, how_to_install("mcp"))
    from bvfs.agents.mcp.server import build
    from bvfs.agents.mcp.workspace import Workspace

    build(Workspace(locate(path, vault, follow=True))).run()
