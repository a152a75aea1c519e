"""`bvfs token`."""

from pathlib import Path
from uuid import UUID

import click

from bvfs.cli.shared.options import examples
from bvfs.cli.shared.output import local_time, print_dated, print_result, remark
from bvfs.cli.shared.servers import find_organisation, organisation_options
from bvfs.model.text import shown

_TOKENS = "/v1/tokens"


@click.group(epilog=examples("bvfs token create --name laptop", "bvfs token list"))
def token() -> None:
    """Make and revoke your tokens for a server, which mounts and scripts use."""


@token.command(epilog=examples("bvfs token create --name nightly --expires 90d"))
@click.option("--name", default="", help="What it is for.")
@click.option("--expires", metavar="AGE", help="By default, and at the latest, when yours does.")
@organisation_options
def create(
    name: str, expires: str | None, vault: Path | None, server: str | None, as_json: bool
) -> None:
    """Print a new token of your own. It cannot be shown again."""
    made = find_organisation(vault, server).ask("POST", _TOKENS, {"name": name, "expires": expires})
    print_result(as_json, made, shown(made["token"]))
    if made["expires"] and not as_json:
        remark(f"It expires at {local_time(made['expires'])}.")


@token.command("list", epilog=examples("bvfs token list"))
@click.option("--user", metavar="EMAIL", help="Those of someone whom you may remove.")
@organisation_options
def list_(user: str | None, vault: Path | None, server: str | None, as_json: bool) -> None:
    """List your tokens that are in force, and when each was last used."""
    whose = {} if user is None else {"user": user}
    found = find_organisation(vault, server).ask("GET", _TOKENS, **whose)
    print_dated(found, as_json, "created", "expires", "used")


@token.command(epilog=examples("bvfs token revoke 5f0c2b9e-7a41-4d38-9c66-0e8d1a7b3f24"))
@click.argument("token_id", metavar="ID", type=click.UUID)
@organisation_options
def revoke(token_id: UUID, vault: Path | None, server: str | None, as_json: bool) -> None:
    """Refuse a token from its next request on."""
    find_organisation(vault, server).ask("DELETE", f"{_TOKENS}/{token_id}")
    print_result(as_json, {"revoked": str(token_id)}, f"Revoked {token_id}")
