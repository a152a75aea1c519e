"""`bvfs login`."""

import os
import sys
from contextlib import closing

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_result
from bvfs.client.addresses import server_url
from bvfs.client.server_client import ServerClient, checked_token, remember_token
from bvfs.model.decoding import saved_value
from bvfs.protocol import wire


@click.command(epilog=examples("bvfs login https://files.example.org"))
@click.argument("url")
@click.option("--token", metavar="TOKEN", help="Other users can see this in the process list.")
@json_option
def login(url: str, token: str | None, as_json: bool) -> None:
    """Check a token for a server, and keep it for mounts.

    The token is read from BVFS_TOKEN, or else from the terminal or standard input.
    """
    url = server_url(url)
    token = checked_token(token or os.environ.get("BVFS_TOKEN") or _ask())
    with closing(ServerClient(url, token)) as client:
        client.call(wire.NEGOTIATE, wire.Negotiate((), ()))
    path = remember_token(url, token)
    print_result(as_json, {"server": url, "file": str(path)}, f"Logged in to {url}")


def _ask() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Token", hide_input=True, err=True))
    return saved_value(sys.stdin.buffer.readline())
