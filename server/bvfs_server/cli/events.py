"""`events`."""

import asyncio

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_record, print_records
from bvfs_server.cli.common import open_server, tenant_option
from bvfs_server.services.accounts import tenants
from bvfs_server.services.events import consumers, outbox
from bvfs_server.services.events.retries import DeadLetter
from bvfs_server.settings import Settings


@click.group(epilog=examples("bvfs-server events dead"))
def events() -> None:
    """The `node.changed` events on NATS."""


@events.command(epilog=examples("bvfs-server events replay --tenant acme --after 100"))
@tenant_option
@click.option("--after", type=click.IntRange(min=0), default=0, metavar="SEQ")
@json_option
def replay(name: str, after: int, as_json: bool) -> None:
    """Publish a tenant's changes again, from its journal."""
    pool = open_server().pool
    print_record({"queued": outbox.replay(pool, tenants.named(pool, name).id, after)}, as_json)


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
