"""`bvfs stats`."""

from pathlib import Path

import click

from bvfs.cli.shared.operands import once_existing
from bvfs.cli.shared.options import examples, optional_path, vault_json_options
from bvfs.cli.shared.output import counted, print_json
from bvfs.commands.space import locating_reader, taken_by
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
    """Show what a tree holds, and what it takes in the store and on this machine."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        session.settle()
        with session.rows.steady():
            scope = once_existing(session.rows, place)
            reader = locating_reader(session)
            totals = measure.stats(reader, scope, by_versions=session.settings.is_replica)
            found = measure.costliest(reader, scope, top) if top else []
            on_server = 0
            if session.settings.is_replica:
                whole = totals if scope == b"/" else measure.stats(reader, b"/", by_versions=True)
                on_server = whole.stored_bytes
        taken = taken_by(session).with_store(on_server, on_server)
    costs = [cost._replace(path=place.outside(cost.path)) for cost in found]
    if as_json:
        extra = {"top": [cost._asdict() for cost in costs]} if top else {}
        sizes = {"catalog_bytes": taken.catalog, "total_bytes": taken.total}
        return print_json(totals._asdict() | sizes | extra)
    click.echo(f"Files     {totals.files:,} ({format_size(totals.logical_bytes)})")
    click.echo(f"Versions  {totals.versions:,}")
    held = f"{counted(totals.chunks, 'chunk')}, {counted(totals.packs, 'pack')}"
    click.echo(f"Stored    {format_size(totals.stored_bytes)} ({held})")
    click.echo(f"Catalog   {format_size(taken.catalog)}")
    click.echo(f"Total     {format_size(taken.total)} (the whole vault, here and in its store)")
    if top:
        click.echo("\nStored only for the past:" if costs else "\nThe past takes no space.")
    for cost in costs:
        versions = counted(cost.versions, "version")
        click.echo(f"{format_size(cost.stored_bytes):>10}  {versions:>14}  {shown(cost.path)}")
