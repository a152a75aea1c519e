"""`bvfs vaults`."""

import os
from collections.abc import Iterator
from typing import Any

import click

from bvfs.cli.shared.options import examples, json_option
from bvfs.cli.shared.output import print_json, print_records, remark
from bvfs.control import known_vaults
from bvfs.control.mounts import mount_table
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError, explained
from bvfs.model.text import as_text
from bvfs.mount.setup.mount_points import is_dead


@click.command(epilog=examples("bvfs vaults"))
@json_option
def vaults(as_json: bool) -> None:
    """List your vaults, and where each is or was last mounted."""
    found = list(_described())
    if as_json:
        return print_json(found)
    if not found:
        remark("You have no vaults. Make one with `bvfs mount DIR`")
    print_records([{name: _cell(value) for name, value in each.items()} for each in found], False)


def _described() -> Iterator[dict[str, Any]]:
    uses = sorted(known_vaults.uses(), key=lambda use: use.read_only)
    # The first mount of a vault is its own, and later ones are bind mounts.
    mounts = [mount for mount in mount_table() if mount.vault and mount.at is None]
    for folder in map(VaultFolder, known_vaults.folders()):
        is_listed = any(use.vault == folder.path for use in uses)
        if not (is_listed or _is_mine(folder)):
            continue
        try:
            described = folder.settings().for_status()
        except (BvfsError, OSError) as error:
            remark(f"bvfs: {explained(error)}")
            described = {"store": None, "encrypted": None}
        points = [m.point for m in mounts if m.vault and VaultFolder(m.vault).origin == folder.path]
        mounted = bool(points) and not is_dead(points[0])
        points += (use.point for use in uses if use.vault == folder.path and use.point)
        path = as_text(points[0]) if points else None
        yield {"vault": str(folder.path), "path": path, "mounted": mounted, **described}


def _is_mine(folder: VaultFolder) -> bool:
    try:
        return folder.path.stat().st_uid == os.geteuid()
    except FileNotFoundError:  # It was deleted since it was found.
        return False


def _cell(value: object) -> object:
    return ("yes" if value else "no") if isinstance(value, bool) else value
