"""`audit` and `devices`."""

import errno
from pathlib import Path
from typing import Any

import click

from bvfs.cli.options import json_option, optional_path, vault_option
from bvfs.cli.output import local_time, print_json, print_records, remark
from bvfs.cli.servers import find_server, server_option
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown

_PAGE_ITEMS = 1000


@click.command()
@optional_path
@click.option("--since", metavar="AGE", help="Only what is no older than this.")
@click.option("--actor", metavar="EMAIL", help="Only what this user did.")
@click.option("--action", metavar="ACTION", help="Only this: say share, or share.revoke.")
@click.option("--limit", "-n", type=click.IntRange(min=1), default=1000, show_default=True)
@vault_option
@server_option
@json_option
def audit(
    path: str | None,
    limit: int,
    vault: Path | None,
    server: str | None,
    as_json: bool,
    **filters: str | None,
) -> None:
    """Show who did what on a server, newest first. PATH only picks the server."""
    client = find_server(path, vault, server).client
    query = {name: value for name, value in filters.items() if value is not None}
    found: list[dict[str, Any]] = []
    cursor = ""
    while cursor is not None and len(found) < limit:
        count = min(_PAGE_ITEMS, limit - len(found))
        page = client.ask("GET", "/v1/audit", cursor=cursor, limit=count, **query)
        found, cursor = found + page["items"], page["next"]
    _print(found, as_json, "time")
    if cursor:
        remark("There are older entries. Raise --limit to see them.")


@click.group(invoke_without_command=True)
@vault_option
@server_option
@json_option
@click.pass_context
def devices(context: click.Context, vault: Path | None, server: str | None, as_json: bool) -> None:
    """List a server's mounts, and how far each has come."""
    if context.invoked_subcommand is None:
        found = find_server(None, vault, server).client.ask("GET", "/v1/devices")
        _print(found, as_json, "seen", "revoked")
    else:
        given = {"vault": vault, "server": server, "as_json": as_json}
        context.default_map = {"revoke": given}


@devices.command()
@click.argument("device")
@vault_option
@server_option
@json_option
def revoke(device: str, vault: Path | None, server: str | None, as_json: bool) -> None:
    """Refuse a device, by its id or its name, from its next request on."""
    client = find_server(None, vault, server).client
    ids = [
        each["id"]
        for each in client.ask("GET", "/v1/devices")
        if device == each["id"] or (device == each["name"] and not each["revoked"])
    ]
    if len(ids) != 1:
        cause = f"{len(ids) or 'No'} devices go by '{shown(device)}'"
        raise BvfsError(errno.EINVAL, cause, "Give an id from `bvfs devices`")
    client.ask("DELETE", f"/v1/devices/{ids[0]}")
    if as_json:
        return print_json({"revoked": ids[0]})
    click.echo(f"Revoked {shown(ids[0])}. If the machine is lost, revoke its token too.")


def _print(records: list[dict[str, Any]], as_json: bool, *times: str) -> None:
    if not as_json:
        records = [each | {name: local_time(each[name]) for name in times} for each in records]
    print_records(records, as_json)
