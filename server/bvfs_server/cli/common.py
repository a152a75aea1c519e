"""What several commands take and open, and doing one for each tenant."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from uuid import UUID

import click

from bvfs.cli.shared.output import print_records
from bvfs.model.errors import BvfsError
from bvfs.protocol.space_names import without_space
from bvfs_server.db.pool import Pool
from bvfs_server.services.accounts import tenants, users
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server
from bvfs_server.settings import DEFAULT_PORT, Settings

tenant_option = click.option("--tenant", "name", required=True, metavar="NAME", help="The tenant.")
one_tenant_option = click.option(
    "--tenant", "name", metavar="NAME", help="Only this one, with its spaces."
)

Record = Mapping[str, object]


def open_server() -> Server:
    """It is closed when the command ends."""
    return click.get_current_context().with_resource(Server(Settings.from_environment()))


def open_tenant(name: str) -> tuple[Pool, UUID]:
    pool = open_server().pool
    return pool, tenants.named(pool, name).id


def open_organisation(name: str) -> tuple[Pool, UUID]:
    pool = open_server().pool
    return pool, tenants.organisation_named(pool, name).id


@contextmanager
def revoking(name: str, *, spaces_too: bool = False) -> Iterator[tuple[Pool, UUID]]:
    """For a command that may take a right away in an organisation, or with `spaces_too` in a space.

    On leaving, the store has that.
    """
    server = open_server()
    tenant = (tenants.named if spaces_too else tenants.organisation_named)(server.pool, name).id
    yield server.pool, tenant
    backups.store_revocation(server, tenant)


def password_url(server: Server, tenant: UUID, email: str, *, is_reset: bool = False) -> str:
    """Of a new link at which the user sets their password."""
    own = f"http://127.0.0.1:{os.environ.get('BVFS_PORT') or DEFAULT_PORT}"
    origin = server.settings.public_url or os.environ.get("BVFS_SERVER", "").rstrip("/") or own
    link = users.password_link(server.pool, tenant, email, is_reset=is_reset)
    return link.url(without_space(origin))


def tenants_named(server: Server, name: str | None) -> dict[str, UUID]:
    """Those that this name covers, or all."""
    chosen = tenants.covered_by(server.pool, name) if name else tenants.every(server.pool)
    return {tenant.name: tenant.id for tenant in chosen}


def for_tenants(name: str | None, work: Callable[[Server, UUID], Record], as_json: bool) -> None:
    server = open_server()
    for_each(tenants_named(server, name), partial(work, server), as_json)


def for_each(chosen: Mapping[str, UUID], work: Callable[[UUID], Record], as_json: bool) -> None:
    """A tenant that fails holds up no other, and makes the exit status 1. So does `damage`."""
    done = []
    for name, tenant in chosen.items():
        try:
            done.append({"tenant": name, **work(tenant)})
        except BvfsError as error:
            click.echo(f"{name}: {error}", err=True)
    print_records(done, as_json)
    sys.exit(len(done) < len(chosen) or any(record.get("damage") for record in done))
