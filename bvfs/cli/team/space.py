"""`bvfs space`."""

from pathlib import Path

import click

from bvfs.cli.shared.options import examples
from bvfs.cli.shared.output import print_records, print_result
from bvfs.cli.shared.servers import ROLE, find_organisation, organisation_options, user_in_path
from bvfs.model.text import shown
from bvfs.protocol import space_names

_SPACES = "/v1/spaces"


@click.group(epilog=examples("bvfs space create design", "bvfs space list"))
def space() -> None:
    """Keep several trees on a server, each with its own members."""


@space.command(epilog=examples("bvfs space create design"))
@click.argument("name")
@organisation_options
def create(name: str, vault: Path | None, server: str | None, as_json: bool) -> None:
    """Make an empty space, with only you in it."""
    client = find_organisation(vault, server)
    made = client.ask("POST", _SPACES, {"name": space_names.check(name)})
    mounting = f"bvfs mount DIR --server {client.url} --space {name}"
    print_result(as_json, made, f"Made the space {name}. Mount it with `{mounting}`")


@space.command("list", epilog=examples("bvfs space list", "bvfs space list design"))
@click.argument("name", required=False)
@organisation_options
def list_(name: str | None, vault: Path | None, server: str | None, as_json: bool) -> None:
    """List your spaces, or the members of the space NAME."""
    found = find_organisation(vault, server).ask("GET", _SPACES if name is None else _members(name))
    if name is None and not as_json:
        found = [{"name": each["name"], "role": each["role"] or "not a member"} for each in found]
    print_records(found, as_json)


@space.command(epilog=examples("bvfs space add design member@example.org --role admin"))
@click.argument("name")
@click.argument("email")
@click.option(
    "--role",
    type=ROLE,
    help="By default, member. Someone who is in the space keeps their role.",
)
@organisation_options
def add(
    name: str, email: str, role: str | None, vault: Path | None, server: str | None, as_json: bool
) -> None:
    """Let a user of the organisation into a space, or change their role there."""
    added = find_organisation(vault, server).ask("PUT", _member(name, email), {"role": role})
    done = f"{shown(added['user'])} is in the space {name}, as {shown(added['role'])}"
    print_result(as_json, {"space": name, **added}, done)


@space.command(epilog=examples("bvfs space remove design member@example.org"))
@click.argument("name")
@click.argument("email")
@organisation_options
def remove(name: str, email: str, vault: Path | None, server: str | None, as_json: bool) -> None:
    """Take someone out of a space. Their files stay, and their links end."""
    find_organisation(vault, server).ask("DELETE", _member(name, email))
    done = f"Removed {shown(email)} from the space {name}"
    print_result(as_json, {"space": name, "removed": email}, done)


def _members(name: str) -> str:
    return f"{_SPACES}/{space_names.check(name)}/members"


def _member(name: str, email: str) -> str:
    return f"{_members(name)}/{user_in_path(email)}"
