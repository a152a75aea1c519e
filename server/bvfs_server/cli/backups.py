"""`backup` and `recover`."""

import errno
from functools import partial
from uuid import UUID

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.model.units import format_time
from bvfs_server.cli.common import Record, for_each, for_tenants, one_tenant_option, open_server
from bvfs_server.db.migrate import migrate
from bvfs_server.services.accounts import tenants
from bvfs_server.services.backup import backups
from bvfs_server.services.upkeep import recovery
from bvfs_server.settings import Settings


@click.command(epilog=examples("bvfs-server backup --tenant acme"))
@one_tenant_option
@click.option("--take-over", is_flag=True, help="Replace a backup that is ahead of the database.")
@json_option
def backup(name: str | None, take_over: bool, as_json: bool) -> None:
    """Write all that Postgres holds of each tenant to the store, afresh."""
    write = recovery.take_over if take_over else partial(backups.back_up, thorough=True)
    for_tenants(name, lambda server, id_: {"seq": write(server, id_)}, as_json)


@click.command(epilog=examples("bvfs-server recover"))
@click.option("--despite-damage", is_flag=True, help="Take over even if later work is then lost.")
@json_option
def recover(despite_damage: bool, as_json: bool) -> None:
    """Bring back from the store each tenant that the database lacks.

    Stop the old server first: from now on it can neither back up nor collect garbage.
    """
    migrate(Settings.from_environment().database_url)
    server = open_server()
    if not (stored := recovery.backed_up(server)):
        cause = f"The store {shown(server.store.url)} holds no backup of a server"
        raise BvfsError(errno.ENOENT, cause, "Check BVFS_STORE_URL")
    present = {tenant.id for tenant in tenants.every(server.pool)}

    def bring_back(tenant: UUID) -> Record:
        found = recovery.recover(server, tenant, despite_damage=despite_damage)
        damage = ". ".join(found.damage)
        return {**found._asdict(), "time": format_time(found.time), "damage": damage}

    if not (lacking := {str(tenant): tenant for tenant in stored if tenant not in present}):
        click.echo("The database already has each tenant that the store has.", err=True)
    for_each(lacking, bring_back, as_json)
