"""`usage`, `webhook` and `rebuild`."""

from uuid import UUID

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_record, print_records
from bvfs_server.cli.common import (
    for_tenants,
    one_tenant_option,
    open_server,
    revoking,
    tenant_option,
)
from bvfs_server.services.accounts import tenants
from bvfs_server.services.events import consumers, meter, webhooks
from bvfs_server.services.search import indexing
from bvfs_server.services.server import Server

_INDEXER = "indexer"


@click.command(epilog=examples("bvfs-server usage --tenant acme"))
@tenant_option
@json_option
def usage(name: str, as_json: bool) -> None:
    """Show each author's changes and saved bytes, day by day, as the meter has counted them."""
    pool = open_server().pool
    print_records(
        [day._asdict() for day in meter.days(pool, tenants.named(pool, name).id)], as_json
    )


@click.group(epilog=examples("bvfs-server webhook list --tenant acme"))
def webhook() -> None:
    """URLs that get a signed POST for each of a tenant's changes."""


@webhook.command(epilog=examples("bvfs-server webhook add https://example.org/hook --tenant acme"))
@click.argument("url")
@tenant_option
@json_option
def add(url: str, name: str, as_json: bool) -> None:
    """Send the changes from now on to URL, and print the secret that signs them."""
    pool = open_server().pool
    hook = webhooks.add(pool, tenants.named(pool, name).id, url)
    print_record({"id": str(hook.id), "secret": hook.secret}, as_json)


@webhook.command("list", epilog=examples("bvfs-server webhook list --tenant acme"))
@tenant_option
@json_option
def list_(name: str, as_json: bool) -> None:
    """List a tenant's webhooks."""
    pool = open_server().pool
    hooks = webhooks.every(pool, tenants.named(pool, name).id)
    print_records([{"id": str(hook.id), "url": hook.url} for hook in hooks], as_json)


@webhook.command(
    epilog=examples("bvfs-server webhook remove 5f0c2b9e-7a41-4d38-9c66-0e8d1a7b3f24 --tenant acme")
)
@click.argument("hook", metavar="ID", type=click.UUID)
@tenant_option
@json_option
def remove(hook: UUID, name: str, as_json: bool) -> None:
    """Send nothing more to a webhook."""
    with revoking(name) as (pool, tenant_id):
        webhooks.remove(pool, tenant_id, hook)
    print_record({"removed": str(hook)}, as_json)


@click.command(epilog=examples("bvfs-server rebuild meter --tenant acme"))
@click.argument("chosen", nargs=-1, type=click.Choice([*consumers.CONSUMERS, _INDEXER]))
@one_tenant_option
@json_option
def rebuild(chosen: tuple[str, ...], name: str | None, as_json: bool) -> None:
    """Make usage and the search index anew, and queue the changes that a webhook has missed."""
    names = [each for each in chosen or consumers.CONSUMERS if each != _INDEXER]

    def rebuild_one(server: Server, tenant: UUID) -> dict[str, object]:
        if not chosen or _INDEXER in chosen:
            indexing.clear(server.pool, tenant)
        return {"queued": consumers.rebuild(server, tenant, names) if names else 0}

    for_tenants(name, rebuild_one, as_json)
