"""`user`."""

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import ask_password, print_record, print_records
from bvfs.model.text import shown
from bvfs_server.cli.common import (
    open_server,
    open_tenant,
    password_url,
    revoking,
    tenant_option,
)
from bvfs_server.errors import Misuse, NotFound
from bvfs_server.services.accounts import tenants, users
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.backup import backups

_ROLES = click.Choice([each.value for each in Role])


@click.group(epilog=examples("bvfs-server user list --tenant acme"))
def user() -> None:
    """The people in a tenant."""


@user.command(epilog=examples("bvfs-server user add new@example.org --tenant acme"))
@click.argument("email")
@tenant_option
@click.option("--role", type=_ROLES, default=Role.MEMBER.value, show_default=True)
@json_option
def add(email: str, name: str, role: str, as_json: bool) -> None:
    """Let someone in, and print their token, and a link to set their password."""
    server = open_server()
    tenant = tenants.organisation_named(server.pool, name).id
    member, token = users.add(server.pool, tenant, email, Role(role))
    url = password_url(server, tenant, email)
    print_record({"user": member.email, "role": role, "token": token, "url": url}, as_json)


@user.command(epilog=examples("bvfs-server user reset owner@example.org --tenant acme"))
@click.argument("email")
@tenant_option
@json_option
def reset(email: str, name: str, as_json: bool) -> None:
    """Print a link at which someone sets a new password. Using it revokes their tokens."""
    server = open_server()
    tenant = tenants.organisation_named(server.pool, name).id
    url = password_url(server, tenant, email, is_reset=True)
    print_record({"user": email, "url": url}, as_json)
    backups.store_revocation(server, tenant)  # Of the link whose place it takes.


@user.command(epilog=examples("bvfs-server user remove new@example.org --tenant acme"))
@click.argument("email")
@tenant_option
@json_option
def remove(email: str, name: str, as_json: bool) -> None:
    """Revoke someone's tokens, devices, links and grants in every space. Their files stay."""
    server = open_server()
    changed = users.remove(server.pool, tenants.organisation_named(server.pool, name).id, email)
    backups.store_revocation(server, *changed)
    print_record({"removed": email}, as_json)


@user.command("role", epilog=examples("bvfs-server user role new@example.org admin --tenant acme"))
@click.argument("email")
@click.argument("role", type=_ROLES)
@tenant_option
@json_option
def set_role(email: str, role: str, name: str, as_json: bool) -> None:
    """Change someone's role."""
    with revoking(name) as (pool, tenant_id):
        users.set_role(pool, tenant_id, email, Role(role))
    print_record({"user": email, "role": role}, as_json)


@user.command(epilog=examples("bvfs-server user password new@example.org"))
@click.argument("email")
@click.option("--tenant", "name", metavar="NAME", help="Needed if they are in several.")
@json_option
def password(email: str, name: str | None, as_json: bool) -> None:
    """Set someone's password in one tenant, from a prompt or a line of stdin."""
    server = open_server()
    if name is not None:
        homes = [tenants.organisation_named(server.pool, name).id]
    elif not (homes := users.organisations_of(server.pool, email)):
        raise NotFound(f"user {shown(email)}", hint="Add them with `bvfs-server user add`")
    if len(homes) > 1:
        raise Misuse(f"{email} is in several tenants, with a password in each", "Give --tenant")
    users.set_password(server.pool, homes[0], email, ask_password())
    backups.store_revocation(server, *homes)
    print_record({"user": email}, as_json)


@user.command("list", epilog=examples("bvfs-server user list --tenant acme"))
@tenant_option
@json_option
def list_(name: str, as_json: bool) -> None:
    """List a tenant's users."""
    members = users.members(*open_tenant(name))
    print_records([{"user": each.email, "role": each.role} for each in members], as_json)
