"""`usage`, `webhook`, `rebuild` and `events`: what follows each change."""

import asyncio
from uuid import UUID

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_record, print_records
from bvfs_server.cli.common import (
    for_tenants,
    one_tenant_option,
    open_server,
    open_tenant,
    revoking,
    tenant_option,
)
from bvfs_server.services.accounts import tenants
from bvfs_server.services.events import consumers, meter, outbox, webhooks
from bvfs_server.services.events.consumers import DeadLetter
from bvfs_server.services.files import listings
from bvfs_server.services.search import indexing
from bvfs_server.services.server import Server
from bvfs_server.settings import Settings

_INDEXER, _LISTING = "indexer", "listing"


@click.command(epilog=examples("bvfs-server usage --tenant acme"))
@tenant_option
@json_option
def usage(name: str, as_json: bool) -> None:
    """Show each author's changes and saved bytes, day by day, as the meter has counted them."""
    pool = open_server().pool
    records = [
        {**day._asdict(), "tenant": each.name}
        for each in tenants.covered_by(pool, name)
        for day in meter.days(pool, each.id)
    ]
    print_records(records, as_json)


@click.group(epilog=examples("bvfs-server webhook list --tenant acme"))
def webhook() -> None:
    """URLs that get a signed POST for each of a tenant's changes."""


@webhook.command(epilog=examples("bvfs-server webhook add https://example.org/hook --tenant acme"))
@click.argument("url")
@tenant_option
@json_option
def add(url: str, name: str, as_json: bool) -> None:
    """Send the changes from now on to URL, and print the secret that signs them."""
    hook = webhooks.add(*open_tenant(name), url)
    print_record({"id": str(hook.id), "secret": hook.secret}, as_json)


@webhook.command("list", epilog=examples("bvfs-server webhook list --tenant acme"))
@tenant_option
@json_option
def list_(name: str, as_json: bool) -> None:
    """List a tenant's webhooks."""
    hooks = webhooks.every(*open_tenant(name))
    print_records([{"id": str(hook.id), "url": hook.url} for hook in hooks], as_json)


@webhook.command(
    epilog=examples("bvfs-server webhook remove 5f0c2b9e-7a41-4d38-9c66-0e8d1a7b3f24 --tenant acme")
)
@click.argument("hook", metavar="ID", type=click.UUID)
@tenant_option
@json_option
def remove(hook: UUID, name: str, as_json: bool) -> None:
    """Send nothing more to a webhook."""
    with revoking(name, spaces_too=True) as (pool, tenant_id):
        webhooks.remove(pool, tenant_id, hook)
    print_record({"removed": str(hook)}, as_json)


@click.command(epilog=examples("bvfs-server rebuild meter --tenant acme"))
@click.argument("chosen", nargs=-1, type=click.Choice([*consumers.CONSUMERS, _INDEXER, _LISTING]))
@one_tenant_option
@json_option
def rebuild(chosen: tuple[str, ...], name: str | None, as_json: bool) -> None:
    """Make usage, the search index and folders' listings anew, and queue what a webhook missed."""
    names = [each for each in chosen or consumers.CONSUMERS if each in consumers.CONSUMERS]

    def rebuild_one(server: Server, tenant: UUID) -> dict[str, object]:
        if not chosen or _INDEXER in chosen:
            indexing.clear(server.pool, tenant)
        if not chosen or _LISTING in chosen:
            listings.rebuild(server, tenant)
        return {"queued": consumers.rebuild(server, tenant, names) if names else 0}

    for_tenants(name, rebuild_one, as_json)


@click.group(epilog=examples("bvfs-server events dead"))
def events() -> None:
    """The `node.changed` events on NATS."""


@events.command(epilog=examples("bvfs-server events replay --tenant acme --after 100"))
@tenant_option
@click.option("--after", type=click.IntRange(min=0), default=0, metavar="SEQ")
@json_option
def replay(name: str, after: int, as_json: bool) -> None:
    """Publish a tenant's changes again, from its journal."""
    print_record({"queued": outbox.replay(*open_tenant(name), after)}, as_json)


@events.command(epilog=examples("bvfs-server events dead --retry"))
@click.option("--retry", is_flag=True, help="Also give each back to its consumer.")
@json_option
def dead(retry: bool, as_json: bool) -> None:
    """List the events that a consumer gave up on."""
    if url := Settings.from_environment().nats_url:
        letters = asyncio.run(_dead_letters(url, retry))
    else:
        pool = open_server().pool
        letters = [
            letter
            for tenant in tenants.every(pool)
            for letter in consumers.dead_letters(pool, tenant.id, retry=retry)
        ]
    print_records([letter._asdict() for letter in letters], as_json)


async def _dead_letters(url: str, retry: bool) -> list[DeadLetter]:
    from bvfs_server.workers.bus import connected

    async with connected(url) as bus:
        return await bus.dead_letters(retry=retry)
