"""`token`."""

from uuid import UUID

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_record, print_records
from bvfs.model.units import format_time, parse_age
from bvfs_server.cli.common import open_organisation, revoking, tenant_option
from bvfs_server.services.accounts import tokens, users


@click.group(epilog=examples("bvfs-server token list --tenant acme"))
def token() -> None:
    """Bearer tokens, for mounts and the API."""


@token.command(epilog=examples("bvfs-server token create owner@example.org --tenant acme"))
@click.argument("email")
@tenant_option
@click.option("--name", "label", default="", help="What it is for.")
@click.option("--expires", metavar="AGE", help="Say, 90d. By default it does not expire.")
@json_option
def create(email: str, name: str, label: str, expires: str | None, as_json: bool) -> None:
    """Print a new token for a user. It cannot be shown again."""
    lifetime = None if expires is None else parse_age(expires)
    pool, tenant = open_organisation(name)
    with pool.session(tenant) as session:
        issued = tokens.issue(session, users.member(session, email).id, label, lifetime)
    print_record({"id": str(issued.id), "token": issued.secret}, as_json)


@token.command("list", epilog=examples("bvfs-server token list --tenant acme"))
@tenant_option
@json_option
def list_(name: str, as_json: bool) -> None:
    """List a tenant's tokens, without their secrets."""
    records = [
        {
            "id": str(each.id),
            "user": each.email,
            "name": each.name,
            "created": format_time(each.created),
            "expires": each.expires and format_time(each.expires),
            "revoked": each.revoked and format_time(each.revoked),
        }
        for each in tokens.every(*open_organisation(name))
    ]
    print_records(records, as_json)


@token.command(
    epilog=examples("bvfs-server token revoke 5f0c2b9e-7a41-4d38-9c66-0e8d1a7b3f24 --tenant acme")
)
@click.argument("token_id", metavar="ID", type=click.UUID)
@tenant_option
@json_option
def revoke(token_id: UUID, name: str, as_json: bool) -> None:
    """Refuse a token from the next request on."""
    with revoking(name) as (pool, tenant_id):
        tokens.revoke(pool, tenant_id, token_id)
    print_record({"revoked": str(token_id)}, as_json)
