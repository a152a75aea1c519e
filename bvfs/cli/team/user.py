"""`bvfs user`."""

from pathlib import Path
from typing import Any

import click

from bvfs.cli.shared.options import examples
from bvfs.cli.shared.output import print_dated, print_result, remark
from bvfs.cli.shared.servers import (
    ROLE,
    find_organisation,
    link_advice,
    organisation_options,
    user_in_path,
)
from bvfs.model.text import shown

_USERS, _INVITATIONS = "/v1/users", "/v1/invitations"


@click.group(epilog=examples("bvfs user invite member@example.org", "bvfs user list"))
def user() -> None:
    """Invite people to a server, change their roles, and remove them."""


@user.command(epilog=examples("bvfs user invite guest@example.org --role guest"))
@click.argument("email")
@click.option("--role", type=ROLE, help="By default member, or guest if you are a member.")
@organisation_options
def invite(
    email: str, role: str | None, vault: Path | None, server: str | None, as_json: bool
) -> None:
    """Print a link at which someone sets a password and joins. You send it to them."""
    made = find_organisation(vault, server).ask("POST", _INVITATIONS, {"user": email, "role": role})
    _print_link(made, f"join as {made['role']}", as_json)


@user.command("list", epilog=examples("bvfs user list"))
@organisation_options
def list_(vault: Path | None, server: str | None, as_json: bool) -> None:
    """List the organisation's users, with those who are invited."""
    print_dated(find_organisation(vault, server).ask("GET", _USERS), as_json, "link_expires")


@user.command("role", epilog=examples("bvfs user role member@example.org admin"))
@click.argument("email")
@click.argument("role", type=ROLE)
@organisation_options
def set_role(email: str, role: str, vault: Path | None, server: str | None, as_json: bool) -> None:
    """Change someone's role in the organisation."""
    route = f"{_USERS}/{user_in_path(email)}"
    changed = find_organisation(vault, server).ask("PUT", route, {"role": role})
    print_result(as_json, changed, f"{shown(changed['user'])} has the role {role}")


@user.command(epilog=examples("bvfs user reset member@example.org"))
@click.argument("email")
@organisation_options
def reset(email: str, vault: Path | None, server: str | None, as_json: bool) -> None:
    """Print a link at which someone sets a new password. Using it revokes their tokens."""
    made = find_organisation(vault, server).ask("POST", f"{_USERS}/{user_in_path(email)}/reset")
    _print_link(made, "set a new password", as_json)


@user.command(epilog=examples("bvfs user revoke guest@example.org"))
@click.argument("email")
@organisation_options
def revoke(email: str, vault: Path | None, server: str | None, as_json: bool) -> None:
    """Take back an invitation, or a link to reset a password."""
    find_organisation(vault, server).ask("DELETE", f"{_INVITATIONS}/{user_in_path(email)}")
    print_result(as_json, {"revoked": email}, f"Revoked the link for {shown(email)}")


@user.command(epilog=examples("bvfs user remove member@example.org"))
@click.argument("email")
@organisation_options
def remove(email: str, vault: Path | None, server: str | None, as_json: bool) -> None:
    """Revoke someone's tokens, devices, links and grants in every space. Their files stay."""
    find_organisation(vault, server).ask("DELETE", f"{_USERS}/{user_in_path(email)}")
    print_result(as_json, {"removed": email}, f"Removed {shown(email)}")


def _print_link(made: dict[str, Any], purpose: str, as_json: bool) -> None:
    print_result(as_json, made, shown(made["url"]))
    if not as_json:
        remark(link_advice(made, purpose))
