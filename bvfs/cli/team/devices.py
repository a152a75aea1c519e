"""`bvfs devices`."""

import errno
from pathlib import Path

import click

from bvfs.cli.shared.options import examples
from bvfs.cli.shared.output import print_dated, print_result
from bvfs.cli.shared.servers import find_server, server_options
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown


@click.group(invoke_without_command=True, epilog=examples("bvfs devices --json"))
@server_options
@click.pass_context
def devices(
    context: click.Context, vault: Path | None, server: str | None, space: str | None, as_json: bool
) -> None:
    """List a server's mounts, and how far each has come."""
    if context.invoked_subcommand is None:
        found = find_server(None, vault, server, space).client.ask("GET", "/v1/devices")
        print_dated(found, as_json, "seen", "revoked")
    else:
        given = {"vault": vault, "server": server, "space": space, "as_json": as_json}
        context.default_map = {"revoke": given}


@devices.command(epilog=examples("bvfs devices revoke laptop"))
@click.argument("device")
@server_options
def revoke(
    device: str, vault: Path | None, server: str | None, space: str | None, as_json: bool
) -> None:
    """Refuse a device, by its id or its name, from its next request on."""
    client = find_server(None, vault, server, space).client
    ids = [
        each["id"]
        for each in client.ask("GET", "/v1/devices")
        if device == each["id"] or (device == each["name"] and not each["revoked"])
    ]
    if len(ids) != 1:
        cause = f"{len(ids) or 'No'} devices go by '{shown(device)}'"
        raise BvfsError(errno.EINVAL, cause, "Give an id from `bvfs devices`")
    client.ask("DELETE", f"/v1/devices/{ids[0]}")
    done = f"Revoked {shown(ids[0])}. If the machine is lost, revoke its token too."
    print_result(as_json, {"revoked": ids[0]}, done)
