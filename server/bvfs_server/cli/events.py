"""`events`."""

import asyncio
import json

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_record, print_records
from bvfs_server.cli.common import open_server, tenant_option
from bvfs_server.services.accounts import tenants
from bvfs_server.services.events import consumers
from bvfs_server.services.events import events as outbox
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
        return print_records(asyncio.run(_dead_letters(url, retry)), as_json)
    pool = open_server().pool
    records = [
        {"consumer": consumer, "tenant": str(tenant.id), "seq": seq, "error": error}
        for tenant in tenants.every(pool)
        for consumer, seq, error in consumers.dead_letters(pool, tenant.id, retry=retry)
    ]
    print_records(records, as_json)


async def _dead_letters(url: str, retry: bool) -> list[dict[str, object]]:
    from bvfs_server.workers.bus import connected, consumer_of

    records: list[dict[str, object]] = []
    async with connected(url) as bus:
        async for letter in bus.dead_letters():
            event, error = json.loads(letter.data or b""), (letter.headers or {}).get("Error")
            about = {"tenant": event["tenant"], "seq": event["seq"]}
            records.append({"consumer": consumer_of(letter), **about, "error": error})
            if retry:
                await bus.retry(letter)
    return records
