"""`check`, `placement`, `lifecycle` and `scrub`."""

import sys
import time
from uuid import UUID

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_json, print_record, print_records
from bvfs.model.text import shown
from bvfs.model.units import SECOND, parse_age
from bvfs_server.cli.common import (
    Record,
    for_tenants,
    one_tenant_option,
    open_server,
    open_tenant,
    tenant_option,
    tenants_named,
)
from bvfs_server.db.sites import Site
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import tenants
from bvfs_server.services.placement import scrubbing
from bvfs_server.services.placement.tiering import Tier, rules, set_rule
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep import keeper
from bvfs_server.services.upkeep.keeper import keeping
from bvfs_server.services.upkeep.lifecycle import Rule, ages, set_ages

_tier_argument = click.argument("tier", type=click.Choice([tier.value for tier in Tier]))


@click.group(epilog=examples("bvfs-server placement list --tenant acme"))
def placement() -> None:
    """The stores in which a tenant's packs belong."""


@placement.command(
    "set", epilog=examples("bvfs-server placement set cold s3://acme-cold --tenant acme")
)
@_tier_argument
@click.argument("url")
@tenant_option
@click.option("--region", default="")
@click.option("--storage-class", default="", help="Such as STANDARD_IA, or Cool.")
@click.option("--second", metavar="URL", help="Keep a second copy here, to repair from.")
@click.option("--second-region", default="")
@click.option("--second-storage-class", default="")
@json_option
def set_(
    tier: str,
    url: str,
    name: str,
    region: str,
    storage_class: str,
    second: str | None,
    second_region: str,
    second_storage_class: str,
    as_json: bool,
) -> None:
    """Have the `tiering` worker move a tier's packs to the store at URL."""
    wanted = [Site(url, region, storage_class)]
    if second:
        wanted.append(Site(second, second_region, second_storage_class))
    elif second_region or second_storage_class:
        raise click.UsageError("Name the second copy's store, with --second URL.")
    _place(name, {Tier(tier): wanted}, as_json)


@placement.command(epilog=examples("bvfs-server placement clear cold --tenant acme"))
@_tier_argument
@tenant_option
@json_option
def clear(tier: str, name: str, as_json: bool) -> None:
    """Hot packs go back to BVFS_STORE_URL, and cold ones to where the hot ones are."""
    _place(name, {Tier(tier): []}, as_json)


@placement.command("list", epilog=examples("bvfs-server placement list --tenant acme"))
@tenant_option
@json_option
def list_(name: str, as_json: bool) -> None:
    """Show each tier's stores."""
    _place(name, {}, as_json)


def _place(name: str, changes: dict[Tier, list[Site]], as_json: bool) -> None:
    server = open_server()
    covered = tenants.covered_by(server.pool, name)
    for tenant in covered:
        for tier, wanted in changes.items():
            set_rule(server, tenant.id, tier, wanted)
    with server.pool.session(covered[0].id) as session:
        records = [
            {"tier": tier, "copy": copy, **site._asdict(), "url": site.url or server.store.url}
            for tier, sites in rules(session).items()
            for copy, site in enumerate(sites, 1)
        ]
    print_records(records, as_json)


@click.command(epilog=examples("bvfs-server lifecycle --tenant acme --trash 30d"))
@tenant_option
@click.option("--versions", metavar="AGE", help="Erase a version this long after it was replaced.")
@click.option("--trash", metavar="AGE", help="Erase a file this long after it was deleted.")
@click.option("--uploads", metavar="AGE", help="Drop an unfinished upload.")
@click.option("--idle", metavar="AGE", help="Move a pack that nobody has read to the cold tier.")
@json_option
def lifecycle(name: str, as_json: bool, **given: str | None) -> None:
    """Show or set what expires in a tenant. The AGE `none` removes a rule."""
    pool, tenant = open_tenant(name)
    changes = {
        Rule(rule): None if age.lower() == "none" else parse_age(age)
        for rule, age in given.items()
        if age is not None
    }
    for each in tenants.covered_by(pool, name):
        set_ages(pool, each.id, changes)
    seconds = {rule: age // SECOND for rule, age in ages(pool, tenant).items()}
    with pool.session(tenant) as session:
        retention = tenant_config.read(session).retention
    own = {"retention_seconds": parse_age(retention) // SECOND if retention else None}
    print_record({f"{rule}_seconds": seconds.get(rule) for rule in Rule} | own, as_json)


@click.command(epilog=examples("bvfs-server scrub --tenant acme"))
@one_tenant_option
@json_option
def scrub(name: str | None, as_json: bool) -> None:
    """Read every copy of every pack now, and repair what can be. Exit 1 if damage remains."""

    def work(server: Server, tenant: UUID) -> Record:
        with keeping(server, tenant) as keeper:
            packs, repaired, damaged = scrubbing.scrub_all(keeper, time.time_ns())
        damage = f"{damaged} chunks: `bvfs-server check --data` names the files" if damaged else ""
        return {"packs": packs, "repaired": repaired, "damage": damage}

    for_tenants(name, work, as_json)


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
        for problem in keeper.problems_of(server, id_, data=data)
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
