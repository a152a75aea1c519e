"""`status` and `sync`. Prompts and scripts run these often, so they import little."""

import errno
from contextlib import closing
from pathlib import Path

import click

from bvfs.cli.options import json_option, optional_path, timeout_option, vault_option
from bvfs.cli.output import print_json
from bvfs.control.barrier import pass_closes
from bvfs.control.client import Client, connect
from bvfs.control.places import locate
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.model.units import format_size


@click.command()
@optional_path
@click.option("--list", "listing", is_flag=True, help="Name each path that has work pending.")
@vault_option
@json_option
def status(path: str | None, listing: bool, vault: Path | None, as_json: bool) -> None:
    """Show a mount's state, and the work that is not yet stored."""
    folder = locate(path, vault, follow=True).folder
    folder.settings()
    unmounted = BvfsError(errno.ENOTCONN, f"The vault {folder} is not mounted", "Run `bvfs mount`")
    if (client := connect(folder)) is None:
        raise unmounted
    with closing(client):
        if (point := client.call("mount_point")) is None:
            raise unmounted
        state = client.call("status")
        if listing:
            state["paths"] = [{"path": p, "state": "pending"} for p in client.call("pending_paths")]
    if as_json:
        return print_json(state)
    click.echo(f"Mounted at  {shown(point)} (process {state['pid']})")
    click.echo(f"Vault       {folder}")
    click.echo(f"Store       {'online' if state['online'] else 'offline'}")
    pending = f"{format_size(state['pending_bytes'])}, {state['pending_changes']} changes"
    click.echo(f"Pending     {pending}")
    if state["last_error"]:
        click.echo(f"Error       {state['last_error']}")
    for each in state.get("paths", ()):
        click.echo(f"{each['state']:<11} {shown(each['path'])}")


@click.command()
@optional_path
@timeout_option
@vault_option
@json_option
def sync(path: str | None, timeout: float | None, vault: Path | None, as_json: bool) -> None:
    """Return once all earlier work is durable in the store."""
    folder = locate(path, vault, follow=True).folder
    if client := connect(folder):
        with closing(client):
            seq = sync_through(client, timeout)
    else:
        from bvfs.control.session import open_session

        with open_session(folder) as session:
            seq = sync_through(session.holder(), timeout)
    if as_json:
        print_json({"seq": seq})


def sync_through(client: Client, timeout: float | None) -> int:
    pass_closes(client, mappings=True)
    return int(client.call("sync", timeout))
