"""`bvfs audit`."""

from pathlib import Path
from typing import Any

import click

from bvfs.cli.shared.options import examples, optional_path
from bvfs.cli.shared.output import print_dated, remark
from bvfs.cli.shared.servers import find_server, server_options

_PAGE_ITEMS = 1000


@click.command(epilog=examples("bvfs audit --since 7d --action share"))
@optional_path
@click.option("--since", metavar="AGE", help="Only what is no older than this.")
@click.option("--actor", metavar="EMAIL", help="Only what this user did.")
@click.option("--action", metavar="ACTION", help="Only this: say share, or share.revoke.")
@click.option("--limit", "-n", type=click.IntRange(min=1), default=1000, show_default=True)
@server_options
def audit(
    path: str | None,
    limit: int,
    vault: Path | None,
    server: str | None,
    space: str | None,
    as_json: bool,
    **filters: str | None,
) -> None:
    """Show who did what on a server, newest first. PATH only picks the server."""
    client = find_server(path, vault, server, space).client
    query = {name: value for name, value in filters.items() if value is not None}
    found: list[dict[str, Any]] = []
    cursor = ""
    while cursor is not None and len(found) < limit:
        count = min(_PAGE_ITEMS, limit - len(found))
        page = client.ask("GET", "/v1/audit", cursor=cursor, limit=count, **query)
        found, cursor = found + page["items"], page["next"]
    print_dated(found, as_json, "time")
    if cursor:
        remark("There are older entries. Raise --limit to see them.")
