"""`bvfs prune`."""

from pathlib import Path

import click

from bvfs.cli.shared.erasing import erase
from bvfs.cli.shared.options import (
    as_age,
    confirm_options,
    examples,
    optional_path,
    vault_json_options,
)
from bvfs.control.places import locate
from bvfs.model.units import LARGEST
from bvfs.namespace.plans.pruning import Policy


@click.command(epilog=examples("bvfs prune --keep 10 --older-than 90d"))
@optional_path
@click.option(
    "--keep", type=click.IntRange(0, LARGEST), metavar="N", help="Keep each file's newest versions."
)
@click.option("--older-than", callback=as_age, metavar="AGE", help="Keep what is newer than this.")
@click.option("--everywhere", is_flag=True, help="Erase a deleted path from snapshots too.")
@confirm_options
@vault_json_options
def prune(
    path: str | None,
    keep: int | None,
    older_than: int | None,
    everywhere: bool,
    dry_run: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Erase old versions. One that either rule keeps stays, as does one in a snapshot."""
    if keep is None and older_than is None and not everywhere:
        raise click.UsageError("Say what to keep, with --keep N or --older-than AGE.")
    policy = Policy(keep or 0, everywhere=everywhere)
    erase(locate(path, vault), policy, older_than, dry_run, as_json)
