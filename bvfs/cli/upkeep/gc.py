"""`bvfs gc`."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import click

from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite import sizes
from bvfs.catalog.tables import forks, snapshots
from bvfs.cli.shared.options import (
    as_age,
    dry_run_option,
    examples,
    optional_path,
    vault_json_options,
)
from bvfs.cli.shared.output import counted, print_json, remark
from bvfs.cli.shared.progress import progress_bar
from bvfs.control.places import locate_vault
from bvfs.control.session import open_session
from bvfs.model.limits import MIB
from bvfs.model.text import shown
from bvfs.model.units import format_size, format_time
from bvfs.namespace import paths
from bvfs.upkeep.collector import GcReport

_NAMES_SHOWN = 5
_LARGE_CATALOG = 4 * MIB


@click.command(epilog=examples("bvfs gc --dry-run"))
@optional_path
@click.option(
    "--grace",
    callback=as_age,
    default="24h",
    metavar="AGE",
    show_default=True,
    help="Free only what has been unneeded for this long.",
)
@dry_run_option
@vault_json_options
def gc(path: str | None, grace: int, dry_run: bool, vault: Path | None, as_json: bool) -> None:
    """Free what nothing needs, merge small packs and compact the catalog."""
    folder = locate_vault(path, vault).folder
    with open_session(folder) as session, progress_bar("Repacking") as progress:
        session.settle()
        session.holder().collect(grace, dry_run)
        shown_so_far, result = 0, None
        while result is None:
            done, result = session.holder().follow()
            progress.advance(done - shown_so_far)
            shown_so_far = done
        tally = GcReport(**result)
        keepers = list(_keepers(session.rows)) if tally.low_on_space else []
    until = tally.waiting_until and format_time(tally.waiting_until)
    if as_json:
        fields = {**asdict(tally), "waiting_until": until, "dry_run": dry_run}
        return print_json({k: v for k, v in fields.items() if k not in ("now", "grace")})
    freed = format_size(max(tally.freed_bytes, 0))
    packs = f"deleted {counted(tally.deleted_packs, 'pack')}, and wrote {tally.written_packs:,}"
    click.echo(f"Would free {freed}" if dry_run else f"Freed {freed}: {packs}")
    if tally.aborted_uploads:
        click.echo(f"Dropped {counted(tally.aborted_uploads, 'unfinished upload')}")
    if until:
        waiting = format_size(tally.waiting_bytes)
        click.echo(f"{waiting} waits out the grace period, until {until}; --grace 0 frees it now")
    if tally.waiting_for:
        names = ", ".join(map(shown, tally.waiting_for))
        click.echo(f"Erased bytes wait until these devices have synced all their work: {names}")
    if tally.slack_bytes:
        click.echo(f"{format_size(tally.slack_bytes)} waits in packs that were not rewritten")
    if tally.lacking_bytes:
        lacking = format_size(tally.lacking_bytes)
        remark(f"Rewriting a pack takes {lacking} of free room, in the vault and in its store")
    if tally.unsent_bytes:
        remark(f"The store is full, and {format_size(tally.unsent_bytes)} waits in the vault")
    if tally.backup_behind:
        remark("The backup had no room. Until `bvfs sync` succeeds, it names what was erased")
    for keeper in keepers:
        remark(keeper)
    if tally.damaged_chunks:
        damaged = counted(tally.damaged_chunks, "damaged chunk")
        remark(f"{damaged} in quarantine: `bvfs check --data` names the files")
    if tally.log_in_use:
        remark("Another command is reading the catalog, so its log could not be emptied yet")


def _keepers(rows: Rows) -> Iterator[str]:
    """What takes room besides the present files, and how to let go of it."""
    deleted, old = sizes.past_bytes(rows)
    if deleted:
        yield f"Deleted files keep up to {format_size(deleted)}: `bvfs trash purge` erases them"
    if old:
        yield f"Old versions keep up to {format_size(old)}: `bvfs prune --keep 1` erases them"
    if deleted or old:
        if names := [shown(snapshot.name) for snapshot in snapshots.every(rows)]:
            yield f"Snapshots keep what they show until they are deleted: {_some(names)}"
        found = {paths.path_of(rows, fork.node) for fork in forks.existing(rows)}
        if names := sorted(shown(path) for path in found if path):
            yield f"Forks keep what they are compared with until they are deleted: {_some(names)}"
    if (catalog := sizes.used_bytes(rows)) > _LARGE_CATALOG:
        yield f"The catalog takes {format_size(catalog)}, for the files and versions that are kept"


def _some(names: list[str]) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest:,} more" if rest > 0 else "")
