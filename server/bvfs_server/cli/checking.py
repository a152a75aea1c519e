"""`check`."""

import sys

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_json
from bvfs.model.text import shown
from bvfs_server.cli.common import one_tenant_option, open_server, tenants_named
from bvfs_server.services.upkeep import checking


@click.command(epilog=examples("bvfs-server check --data"))
@one_tenant_option
@click.option("--data", is_flag=True, help="Also read and hash every chunk.")
@json_option
def check(name: str | None, data: bool, as_json: bool) -> None:
    """Verify the invariants of every tenant. It only reads."""
    server = open_server()
    found = [
        (tenant, problem)
        for tenant, id_ in tenants_named(server, name).items()
        for problem in checking.problems_of(server, id_, data=data)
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
