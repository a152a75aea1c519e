"""Finding the server that a command about the team means."""

import errno
import os
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote
from uuid import UUID

import click

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import unsynced
from bvfs.cli.shared.options import json_option, vault_option
from bvfs.cli.shared.output import local_time
from bvfs.client.addresses import server_url
from bvfs.client.server_client import ServerClient
from bvfs.control.places import VaultPath, locate
from bvfs.control.session import open_session
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.protocol.replica_state import final_seq
from bvfs.protocol.space_names import in_space, without_space

_server_option = click.option(
    "--server",
    metavar="URL",
    help="By default that of the mount, or else BVFS_SERVER. PATH is then from the tree's root.",
)


_space_option = click.option(
    "--space", metavar="NAME", help="By default that of the mount, or else the first."
)


ROLE = click.Choice(["owner", "admin", "member", "guest"])


def server_options(command: Callable[..., None]) -> Callable[..., None]:
    return vault_option(_server_option(_space_option(json_option(command))))


def organisation_options(command: Callable[..., None]) -> Callable[..., None]:
    about = "By default that of the mount, or else BVFS_SERVER."
    return vault_option(click.option("--server", metavar="URL", help=about)(json_option(command)))


class Target(NamedTuple):
    client: ServerClient
    place: VaultPath | None  # In a replica.
    path: str

    def ref(self) -> dict[str, str]:
        """How the REST API names the path. What the server lacks of it is sent first."""
        if self.place is None:
            return {"path": self.path}
        with open_session(self.place.folder, past=False) as session:
            rows = session.rows
            session.settle()
            path = paths.canonical(rows, self.place.path, follow=True)
            if paths.require(rows, path).since > final_seq(rows):
                session.holder().sync(None)
            return {"node": id_on_server(rows, path)}


def id_on_server(rows: Rows, path: bytes) -> str:
    node = paths.require(rows, path).id
    if unsynced.has(rows, node):
        cause = f"{shown(path)} is unsynced, so the server does not have it"
        next_step = "Move it to a path that syncs, or change `unsynced` with `bvfs config`"
        raise BvfsError(errno.ENOENT, cause, next_step)
    return str(UUID(bytes=node))


def find_server(
    path: str | None, vault: Path | None, server: str | None, space: str | None
) -> Target:
    """The client is closed when the command ends."""
    own, place = _address(path, vault, server)
    if (url := in_space(own, space)) != own and place:
        if path:
            cause = f"{shown(path)} is in a mount of {own}"
            raise BvfsError(errno.EINVAL, cause, "Leave out --space, or give --server too")
        place = None
    return Target(_client(url), place, path or "")


def find_organisation(vault: Path | None, server: str | None) -> ServerClient:
    """It also serves someone who is no longer in the mount's space."""
    return _client(without_space(_address(None, vault, server)[0]))


def user_in_path(email: str) -> str:
    """An address as the last part of a route."""
    if "@" not in email:
        raise click.BadParameter(f"'{shown(email)}' is not an email address.", param_hint="EMAIL")
    return quote(email, safe="@", errors="surrogateescape")


def _client(url: str) -> ServerClient:
    return click.get_current_context().with_resource(closing(ServerClient(url)))


def _address(
    path: str | None, vault: Path | None, server: str | None
) -> tuple[str, VaultPath | None]:
    place = _in_a_vault(path, vault) if server is None else None
    if place and place.folder.settings().is_replica:
        server = place.folder.settings().store
    elif place and (path or vault):
        cause = f"The vault {place.folder} is on no server"
        raise BvfsError(errno.ENOTSUP, cause, "Move it to one with `bvfs migrate`")
    elif server is None:
        place, server = None, os.environ.get("BVFS_SERVER")
    if not server:
        next_step = "Run this in a mount of one, or give --server"
        raise BvfsError(errno.EINVAL, "No server is named", next_step)
    return server_url(server), place


def _in_a_vault(path: str | None, vault: Path | None) -> VaultPath | None:
    try:
        return locate(path, vault, follow=True)
    except BvfsError:
        if path and not os.environ.get("BVFS_SERVER"):
            raise
        return None


def link_advice(made: dict[str, Any], purpose: str) -> str:
    """What to do with an invitation or a reset."""
    until = f"It works once, until {local_time(made['expires'])}"
    return shown(f"Send this link to {made['user']}, to {purpose}. {until}.")
