"""`bvfs share`."""

from pathlib import Path
from typing import Any
from uuid import UUID

import click

from bvfs.cli.shared.options import examples, optional_path, path_argument
from bvfs.cli.shared.output import ask_password, local_time, print_json, print_records, remark
from bvfs.cli.shared.servers import find_server, link_advice, server_options
from bvfs.model.expiry import match_end
from bvfs.model.text import shown

_SHARES = "/v1/shares"
_ASK = "\0"  # No argument can hold it.


@click.group(epilog=examples("bvfs share add reports --link"))
def share() -> None:
    """Let a guest, or whoever holds a link, into a file or a folder on a server."""


@share.command(
    epilog=examples(
        "bvfs share add reports --with guest@example.org",
        "bvfs share add plan.md --link --expires 2d",
    )
)
@path_argument
@click.option(
    "--with", "user", metavar="EMAIL", help="Give a grant. Someone new is invited as a guest."
)
@click.option("--link", is_flag=True, help="Make a link that needs no account.")
@click.option(
    "--permission", type=click.Choice(["view", "edit", "manage"]), default="view", show_default=True
)
@click.option(
    "--expires", metavar="AGE|DATE|never", help="By default 7d for a link, and never for a grant."
)
@click.option(
    "--password",
    is_flag=False,
    flag_value=_ASK,
    metavar="[TEXT]",
    help="For a link. With no text it is read from the terminal or standard input.",
)
@click.option("--max-downloads", type=click.IntRange(min=1), metavar="N", help="For a link.")
@click.option("--name", metavar="TEXT", help="What a link is for. `share list` shows it.")
@server_options
def add(
    path: str,
    user: str | None,
    link: bool,
    permission: str,
    expires: str | None,
    password: str | None,
    max_downloads: int | None,
    name: str | None,
    vault: Path | None,
    server: str | None,
    space: str | None,
    as_json: bool,
) -> None:
    """Share PATH, and all below it. A link is shown only this once."""
    if link == (user is not None):
        raise click.UsageError("Give either --with EMAIL or --link.")
    if not link and (password, max_downloads) != (None, None):
        raise click.UsageError("--password and --max-downloads go with --link.")
    target = find_server(path, vault, server, space)
    if end := expires and match_end(expires, None):
        expires = end.isoformat()  # The server does not know this machine's time zone.
    terms = {"user": user, "link": link, "permission": permission, "expires": expires}
    password = ask_password() if password == _ASK else password
    guards = {"password": password, "max_downloads": max_downloads} | (
        {"name": name} if name else {}
    )
    made = target.client.ask("POST", _SHARES, {**target.ref(), **terms, **guards})
    if as_json:
        return print_json(made)
    until = f"until {local_time(made['expires'])}" if made["expires"] else "until it is revoked"
    whom = shown(made["user"] or "whoever has this link")
    remark(f"Share {made['id']} lets {whom} {permission} {shown(made['path'])}, {until}.")
    if invitation := made.get("invitation"):
        remark(f"They have no account yet. {link_advice(invitation, 'join as guest')}")
    click.echo(shown((invitation or made)["url"]))


@share.command("list", epilog=examples("bvfs share list reports"))
@optional_path
@server_options
def list_shares(
    path: str | None, vault: Path | None, server: str | None, space: str | None, as_json: bool
) -> None:
    """List the shares in force: all of them, or those at or under PATH.

    Without --json, those of the folders that hold PATH are listed too.
    """
    target = find_server(path, vault, server, space)
    found = target.client.ask("GET", _SHARES, **target.ref() if path else {}, above=not as_json)
    if as_json:
        return print_json(found)
    lines = [
        {
            "id": each["id"],
            "with": each["user"] or _link(each),
            "permission": each["permission"],
            "made": local_time(each["created"]),
            "expires": local_time(each["expires"]),
            "downloads": ""
            if each["user"]
            else _downloads(each["downloads"], each["max_downloads"]),
            "path": _place(
                each["path"] or each.get("last_path") or each.get("last_name"), each.get("stopped")
            ),
        }
        for each in found
    ]
    print_records(lines, as_json=False)
    if not found:
        remark("Nothing is shared")


def _link(link: dict[str, Any]) -> str:
    kind = f"link ...{link['ending']}" if link.get("ending") else "link"
    return ", ".join(filter(None, (kind, link.get("name"), link["has_password"] and "password")))


def _place(path: str | None, stopped: str | None) -> str:
    return " ".join(filter(None, (path, stopped and f"(stopped: {stopped})"))) or "(deleted)"


def _downloads(count: int, most: int | None) -> str:
    return f"{count} of {most}" if most else str(count)


@share.command(epilog=examples("bvfs share revoke 5f0c2b9e-7a41-4d38-9c66-0e8d1a7b3f24"))
@click.argument("share_id", metavar="ID", type=click.UUID)
@server_options
def revoke(
    share_id: UUID, vault: Path | None, server: str | None, space: str | None, as_json: bool
) -> None:
    """End a share, from the next request on."""
    find_server(None, vault, server, space).client.ask("DELETE", f"{_SHARES}/{share_id}")
    if as_json:
        return print_json({"revoked": str(share_id)})
    click.echo(f"Revoked {share_id}")
