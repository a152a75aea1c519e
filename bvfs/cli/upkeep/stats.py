"""`bvfs stats`."""

from pathlib import Path

import click

from bvfs.cli.shared.operands import once_existing
from bvfs.cli.shared.options import examples, optional_path, vault_json_options
from bvfs.cli.shared.output import counted, print_json
from bvfs.commands.replica_check import Survey
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.text import shown
from bvfs.model.units import format_size
from bvfs.upkeep import stats as measure


@click.command(epilog=examples("bvfs stats --top 10"))
@optional_path
@click.option(
    "--top", type=click.IntRange(min=1), metavar="N", help="Name the paths whose past costs most."
)
@vault_json_options
def stats(path: str | None, top: int | None, vault: Path | None, as_json: bool) -> None:
    """Show what a tree holds, and what it takes in the store."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        session.settle()
        with session.rows.steady():
            scope = once_existing(session.rows, place)
            reader = Survey(session) if session.settings.is_replica else session.reader
            totals = measure.stats(reader, scope, by_versions=session.settings.is_replica)
            found = measure.costliest(reader, scope, top) if top else []
    costs = [cost._replace(path=place.outside(cost.path)) for cost in found]
    if as_json:
        extra = {"top": [cost._asdict() for cost in costs]} if top else {}
        return print_json(totals._asdict() | extra)
    click.echo(f"Files     {totals.files:,} ({format_size(totals.logical_bytes)})")
    click.echo(f"Versions  {totals.versions:,}")
    held = f"{counted(totals.chunks, 'chunk')}, {counted(totals.packs, 'pack')}"
    click.echo(f"Stored    {format_size(totals.stored_bytes)} ({held})")
    if top:
        click.echo("\nStored only for the past:" if costs else "\nThe past takes no space.")
    for cost in costs:
        versions = counted(cost.versions, "version")
        click.echo(f"{format_size(cost.stored_bytes):>10}  {versions:>14}  {shown(cost.path)}")
