"""What several commands take and open."""

import click

from bvfs_server.services.server import Server
from bvfs_server.settings import Settings

tenant_option = click.option("--tenant", "name", required=True, metavar="NAME")


def open_server() -> Server:
    """It is closed when the command ends."""
    return click.get_current_context().with_resource(Server(Settings.from_environment()))
