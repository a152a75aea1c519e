"""`bvfs locks`."""

import os
from pathlib import Path

import click

from bvfs.cli.shared.options import examples, optional_path
from bvfs.cli.shared.output import local_time, print_json, print_records, remark
from bvfs.cli.shared.servers import Target, find_server, server_options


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
            "path": _as_named(target, each["path"]) + ("" if each["node"] else " (deleted)"),
        }
        for each in found
    ]
    print_records(lines, as_json=False)
    if not found:
        remark("Nothing is locked")


def _as_named(target: Target, path: str) -> str:
    return os.fsdecode(target.place.outside(path.encode())) if target.place else path
