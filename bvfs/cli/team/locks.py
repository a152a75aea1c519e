"""`bvfs locks`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import examples, optional_path
from bvfs.cli.shared.output import local_time, print_json, print_records, remark
from bvfs.cli.shared.servers import find_server, server_options


@click.command(epilog=examples("bvfs locks", "bvfs locks art --json"))
@optional_path
@server_options
def locks(
    path: str | None, vault: Path | None, server: str | None, space: str | None, as_json: bool
) -> None:
    """List the locked files: all of them, or those at or under PATH."""
    target = find_server(path, vault, server, space)
    found = target.client.ask("GET", "/v1/locks", **target.ref() if path else {})
    if as_json:
        return print_json(found)
    lines = [
        {
            "user": each["user"],
            "since": local_time(each["created"]),
            "path": each["path"] + ("" if each["node"] else " (deleted)"),
        }
        for each in found
    ]
    print_records(lines, as_json=False)
    if not found:
        remark("Nothing is locked")
