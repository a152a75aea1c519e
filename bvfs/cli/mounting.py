"""`init`, `mount` and `umount`."""

import errno
import os
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import click

from bvfs.cli.options import LOCAL_PATH, PATH, json_option, timeout_option, vault_option
from bvfs.cli.output import print_json, remark
from bvfs.cli.status import sync_through
from bvfs.control.client import connect
from bvfs.control.places import real_path
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.mount import launch, points
from bvfs.mount.request import MountRequest, parse_options
from bvfs.vault.folder import VaultFolder


@click.command()
@click.argument("vault", type=LOCAL_PATH)
@json_option
def init(vault: Path, as_json: bool) -> None:
    """Make a vault, without mounting it."""
    _create(folder := VaultFolder(vault))
    if as_json:
        print_json({"vault": str(folder.path)})


def _create(folder: VaultFolder) -> None:
    from bvfs.vault.creation import create_vault

    create_vault(folder)
    remark(f"Made a vault in {folder}")


@click.command()
@click.argument("directory", metavar="DIR", type=PATH)
@vault_option
@click.option("--foreground", is_flag=True, help="Stay in this process. SIGTERM unmounts.")
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@click.option("--allow-other", is_flag=True, help="Let other users in, as the modes allow.")
@click.option("-o", "options", multiple=True, metavar="OPTIONS", help="Such as noxattr or noexec.")
@json_option
def mount(
    directory: str,
    vault: Path | None,
    foreground: bool,
    read_only: bool,
    allow_other: bool,
    options: tuple[str, ...],
    as_json: bool,
) -> None:
    """Mount a vault at DIR, making both if needed."""
    point = real_path(directory)
    folder = VaultFolder(vault) if vault else points.vault_for(point)
    chosen = parse_options(",".join([*options, "ro" * read_only, "allow_other" * allow_other]))
    request = MountRequest(folder, point, chosen)
    points.require_fuse()
    points.check_point(point, folder)
    _refuse_if_mounted(folder)
    created = not folder.is_vault() and "ro" not in chosen
    if created:
        _create(folder)
    folder.settings()
    if not os.path.isdir(point):
        os.makedirs(point)
        remark(f"Made the folder {shown(point)}")

    def serve(ready: Callable[[], None]) -> None:
        from bvfs.mount import daemon

        daemon.run(request, ready)

    def announce(pid: int) -> None:
        points.remember(point, folder)
        if as_json:
            print_json({"path": point, "vault": str(folder.path), "pid": pid, "created": created})
        else:
            click.echo(f"Mounted {folder} at {shown(point)}")

    if foreground:
        launch.in_foreground(serve, lambda: announce(os.getpid()))
    else:
        announce(launch.in_background(serve))


def _refuse_if_mounted(folder: VaultFolder) -> None:
    if client := connect(folder):
        with closing(client):
            try:
                point = client.call("mount_point")
            except BvfsError:  # It is just ending.
                return
        if point and points.mounted_at(point):
            cause = f"The vault {folder} is in use: it is already mounted at {shown(point)}"
            raise BvfsError(errno.EBUSY, cause, "Use that mount, or unmount it first")


@click.command()
@click.argument("directory", metavar="DIR", type=PATH)
@timeout_option
@json_option
def umount(directory: str, timeout: float | None, as_json: bool) -> None:
    """Store all work and unmount DIR. Returns when the vault is free."""
    point = real_path(directory)
    mounted = points.mounted_at(point)
    if mounted is None or mounted.vault is None:
        raise BvfsError(errno.EINVAL, f"No vault is mounted at {shown(point)}")
    folder = VaultFolder(mounted.vault)
    client = connect(folder)
    if client is None:
        points.unmount(point, lazily=points.is_dead(point))
    else:
        with closing(client):
            if client.call("mount_point") != point:  # A bind mount, or a view of the past.
                points.unmount(point, lazily=points.is_dead(point))
            else:
                sync_through(client, timeout)
                client.send("outcome")
                points.unmount(point)
                client.receive()
                folder.wait_until_free()
    if as_json:
        print_json({"path": point, "vault": str(folder.path)})
