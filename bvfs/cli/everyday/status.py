"""`bvfs status`. Prompts and scripts run it often, so it imports little."""

import errno
import json
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from bvfs.cli.shared.options import examples, optional_path, vault_json_options
from bvfs.cli.shared.output import print_json
from bvfs.control.client import connect
from bvfs.control.liveness import touching
from bvfs.control.mounts import Mounted, mount_table
from bvfs.control.places import locate_vault
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.text import is_printable, shown
from bvfs.model.units import counted, format_size


@click.command(epilog=examples("bvfs status", "bvfs status ~/notes --list"))
@optional_path
@click.option(
    "--list",
    "listing",
    is_flag=True,
    help="Name each pending, conflicting, refused or unsynced path.",
)
@vault_json_options
def status(path: str | None, listing: bool, vault: Path | None, as_json: bool) -> None:
    """Show a mount's state, and the work that is not yet stored."""
    folder, _, mount = locate_vault(path, vault)
    folder.settings()
    try:
        point, state = _past_mount(mount) or _live_mount(folder, listing)
    except (BvfsError, OSError) as error:
        if error.errno == errno.ENOTCONN:
            from bvfs.mount.setup.mount_points import require_alive

            own = (each for each in mount_table() if each.vault == folder.path)
            require_alive([mount] if mount else own)
        raise
    if as_json:
        return print_json(state)
    click.echo(f"Mounted at  {shown(point)} (process {state['pid']})")
    click.echo(f"Vault       {folder}{', read-only' if state.get('read_only') else ''}")
    if "at" in state:
        click.echo(f"Showing     {state['at']}, read-only")
    reach = "online" if state["online"] else "offline"
    if "server" in state:
        click.echo(f"Server      {state['server']}, {reach}, as {shown(state['device'])}")
    else:
        click.echo(f"Store       {shown(state['store'])}, {reach}")
    click.echo(f"Encrypted   {'yes' if state['encrypted'] else 'no'}")
    if "at" not in state:
        click.echo(f"Last stored {_to_the_second(state['last_stored'])}")
    changes = counted(state["pending_changes"], "change")
    click.echo(f"Pending     {format_size(state['pending_bytes'])}, {changes}")
    if arriving := state.get("arriving"):
        click.echo(f"Arriving    {'other folders, and ' * (arriving == 'present')}the past")
    if state.get("unsynced_files"):
        size = format_size(state["unsynced_bytes"])
        click.echo(f"Unsynced    {size}, {state['unsynced_files']} files, only on this device")
    if state["conflicts"]:
        click.echo(f"Conflicts   {state['conflicts']}")
    for lease in state.get("leases", ()):
        click.echo(f"Lease       {lease['path']}{'' if lease['exclusive'] else ', shared'}")
    if state.get("alone"):
        click.echo("Alone       Locks hold only on this device until the server answers")
    for warning in state.get("warnings", ()):
        click.echo(f"Warning     {warning if is_printable(warning) else shown(warning)}")
    if state["last_error"]:
        click.echo(f"Error       {state['last_error']}")
    for each in state.get("paths", ()):
        click.echo(f"{each['state']:<11} {shown(each['path'])}")


def _to_the_second(time: str | None) -> str:
    return datetime.fromisoformat(time).isoformat(timespec="seconds") if time else "never"


def _live_mount(folder: VaultFolder, listing: bool) -> tuple[bytes, dict[str, Any]]:
    unmounted = BvfsError(errno.ENOTCONN, f"The vault {folder} is not mounted", "Run `bvfs mount`")
    if (client := connect(folder)) is None:
        raise unmounted
    with closing(client):
        if (point := client.mount_point()) is None:
            raise unmounted
        state = client.status()
        if listing:
            batches = iter(client.path_states, None)
            states = dict(pair for batch in batches for pair in batch)
            state["paths"] = [{"path": p, "state": s} for p, s in sorted(states.items())]
    return point, state


def _past_mount(mount: Mounted | None) -> tuple[bytes, dict[str, Any]] | None:
    """It has no control socket, since it does not hold the vault."""
    if mount is None or mount.at is None:
        return None
    return mount.point, touching(mount.point, _status_shown_at)


def _status_shown_at(point: bytes) -> Any:
    with open(point + b"/.bvfs/status.json") as file:
        return json.load(file)
