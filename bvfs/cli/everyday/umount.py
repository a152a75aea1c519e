"""`bvfs umount`."""

import errno
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import click

from bvfs.cli.shared.options import PATH, examples, json_option, timeout_option
from bvfs.cli.shared.output import print_json, remark
from bvfs.control.client import Client, connect
from bvfs.control.liveness import NoAnswer, giving_up_after
from bvfs.control.mounts import Mounted
from bvfs.control.places import real_path
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.mount.setup import mount_points

_LOOK_SECONDS = 0.1


@click.command(epilog=examples("bvfs umount ~/notes"))
@click.argument("directory", metavar="DIR", type=PATH)
@timeout_option
@json_option
def umount(directory: str, timeout: float | None, as_json: bool) -> None:
    """Store all work and unmount DIR. Returns when the vault is free."""
    click.get_current_context().with_resource(giving_up_after(timeout))
    point = real_path(directory)
    mounted = mount_points.mounted_at(point)
    if mounted is None or mounted.vault is None:
        raise BvfsError(errno.EINVAL, f"No vault is mounted at {shown(point)}")
    folder = VaultFolder(mounted.vault)
    with ExitStack() as stack:
        if client := connect(folder):
            stack.callback(client.close)
        if client and _serves(client, point):
            client.settle(True)  # What cannot be kept on this disk stops the unmount.
            client.set_patience(timeout)
            client.hush()
            client.expect_outcome()
            _take_away(mounted, folder, timeout)
            _await_end(client, folder)
        else:
            mount_points.unmount(point, lazily=mount_points.is_dead(point))
    if as_json:
        print_json({"path": point, "vault": str(folder.origin)})


def _take_away(mounted: Mounted, folder: VaultFolder, timeout: float | None) -> None:
    """Unmount, and see that no copy in another mount namespace keeps the daemon going."""
    with ExitStack() as stack:
        if client := connect(folder):
            stack.callback(client.close)
        try:
            mount_points.unmount(mounted.point)
            mount_points.require_no_other(mounted)
            if client and _ask(client.dismiss):
                remark("Waiting for files that are open for writing, perhaps in a container.")
                if timeout is not None:
                    _await_writers(client, timeout)
        except BvfsError:
            if client:  # The daemon goes on, and this time-out must not cut its end short.
                _ask(partial(client.set_patience, None))
            raise


def _await_end(client: Client, folder: VaultFolder) -> None:
    """Ctrl-C ends only the wait: the daemon goes on storing."""
    fault = None
    try:
        client.receive()
    except NoAnswer:
        raise
    except BvfsError as error:
        fault = error
    client.close()
    folder.wait_until_free()
    if fault:
        raise fault


def _await_writers(client: Client, timeout: float) -> None:
    """A writer is never cut off: it is only this command that gives up."""
    deadline = time.monotonic() + timeout
    while _ask(client.writers):
        if time.monotonic() > deadline:
            cause = "The vault is unmounted here, but a program still has a file open for writing"
            next_step = "Stop that program or its container; the mount then stores all and ends"
            raise BvfsError(errno.ETIMEDOUT, cause, next_step)
        time.sleep(_LOOK_SECONDS)


def _ask(request: Callable[[], object]) -> bool:
    """False if the daemon has ended, as it does by itself unless the mount has a copy."""
    try:
        return bool(request())
    except NoAnswer:
        raise
    except BvfsError:
        return False


def _serves(client: Client, point: bytes) -> bool:
    """False for a bind mount, a view of the past, or a daemon from before an upgrade."""
    try:
        return client.mount_point() == point
    except BvfsError as error:
        if error.errno != errno.EPROTO:
            raise
        return False
