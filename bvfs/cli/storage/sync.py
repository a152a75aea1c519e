"""`bvfs sync`. Scripts run it often, so it imports little."""

from contextlib import closing
from pathlib import Path

import click

from bvfs.cli.shared.options import examples, optional_path, timeout_option, vault_json_options
from bvfs.cli.shared.output import print_json
from bvfs.control.client import Client, connect
from bvfs.control.liveness import giving_up_after
from bvfs.control.places import locate_vault


@click.command(epilog=examples("bvfs sync ~/notes --timeout 60"))
@optional_path
@timeout_option
@click.option("--checkpoint", is_flag=True, help="Write the catalog's backup afresh.")
@vault_json_options
def sync(
    path: str | None, timeout: float | None, checkpoint: bool, vault: Path | None, as_json: bool
) -> None:
    """Return once all earlier work is durable in the store or the server."""
    click.get_current_context().with_resource(giving_up_after(timeout))
    folder = locate_vault(path, vault).folder
    if client := connect(folder):
        with closing(client):
            seq = sync_through(client, timeout, checkpoint)
    else:
        from bvfs.control.session import open_session

        with open_session(folder) as session:
            seq = sync_through(session.holder(), timeout, checkpoint)
    if as_json:
        print_json({"seq": seq})


def sync_through(client: Client, timeout: float | None, checkpoint: bool = False) -> int:
    if checkpoint:
        client.want_checkpoint()
    return client.sync(timeout)
