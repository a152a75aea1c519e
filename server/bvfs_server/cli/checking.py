"""`check`."""

import sys

import click

from bvfs.cli.options import json_option
from bvfs.cli.output import print_json
from bvfs.model.text import shown
from bvfs_server.cli.common import open_server
from bvfs_server.services import checking, tenants


@click.command()
@click.option("--tenant", "name", metavar="NAME", help="Only this one.")
@click.option("--data", is_flag=True, help="Also read and hash every chunk.")
@json_option
def check(name: str | None, data: bool, as_json: bool) -> None:
    """Verify the invariants of every tenant. It only reads."""
    server = open_server()
    chosen = [tenants.named(server.pool, name)] if name else tenants.every(server.pool)
    found = [
        (tenant.name, problem)
        for tenant in chosen
        for problem in checking.problems_of(server, tenant.id, data=data)
    ]
    if as_json:
        problems = [{"tenant": tenant, **problem._asdict()} for tenant, problem in found]
        print_json({"ok": not found, "problems": problems})
    elif not found:
        click.echo("No problems found.")
    else:
        for tenant, problem in found:
            click.echo(f"{tenant}:{shown(problem.path or b'')}: {problem.cause}")
    sys.exit(bool(found))
