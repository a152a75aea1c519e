"""`tenant` and `quota`."""

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_json, print_record, print_records
from bvfs.model.units import format_size, parse_size
from bvfs_server.cli.common import open_organisation, open_server, password_url, revoking
from bvfs_server.services.accounts import tenants


@click.group(epilog=examples("bvfs-server tenant list"))
def tenant() -> None:
    """Tenants, each with a tree of its own."""


@tenant.command(epilog=examples("bvfs-server tenant create acme --email owner@example.org"))
@click.argument("name")
@click.option("--email", required=True, help="The first owner.")
@click.option("--plan", default="standard", show_default=True, help="A label of your own.")
@json_option
def create(name: str, email: str, plan: str, as_json: bool) -> None:
    """Make a tenant, and print its first owner's token, and a link to set their password."""
    server = open_server()
    made, token = tenants.create(server.pool, name, email, plan)
    url = password_url(server, made.id, email)
    print_record({"tenant": made.name, "id": str(made.id), "token": token, "url": url}, as_json)


@tenant.command("list", epilog=examples("bvfs-server tenant list"))
@json_option
def list_(as_json: bool) -> None:
    """List the tenants, and their spaces as TENANT/SPACE."""
    records = [
        {"tenant": each.name, "id": str(each.id), "plan": each.plan, "status": each.status}
        for each in tenants.every(open_server().pool)
    ]
    print_records(records, as_json)


@tenant.command(epilog=examples("bvfs-server tenant suspend acme"))
@click.argument("name")
@json_option
def suspend(name: str, as_json: bool) -> None:
    """Refuse all of a tenant's tokens and links, in every space. Its data stays."""
    _set_status(name, "suspended", as_json)


@tenant.command(epilog=examples("bvfs-server tenant resume acme"))
@click.argument("name")
@json_option
def resume(name: str, as_json: bool) -> None:
    """Undo `suspend`."""
    _set_status(name, "active", as_json)


def _set_status(name: str, status: str, as_json: bool) -> None:
    with revoking(name) as (pool, tenant_id):
        tenants.set_status(pool, tenant_id, status)
    print_record({"tenant": name, "status": status}, as_json)


@click.command(epilog=examples("bvfs-server quota acme 10GiB"))
@click.argument("name")
@click.argument("size", required=False)
@json_option
def quota(name: str, size: str | None, as_json: bool) -> None:
    """Show what NAME uses in all its spaces, or limit that to SIZE: say 10GiB, or `none`."""
    pool, tenant_id = open_organisation(name)
    if size is not None:
        tenants.set_quota(pool, tenant_id, None if size.lower() == "none" else parse_size(size))
    head = tenants.usage(pool, tenant_id)
    used = head.used_in_all
    if as_json:
        print_json({"tenant": name, "used_bytes": used, "quota_bytes": head.quota_bytes})
    else:
        most = head.quota_bytes
        limit = "it has no quota" if most is None else f"its quota is {format_size(most)}"
        click.echo(f"{name} uses {format_size(used)}; {limit}.")
