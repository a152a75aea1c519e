"""`bvfs log`."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import click

from bvfs.catalog.rows import Rows
from bvfs.cli.shared.options import examples, optional_path, vault_json_options
from bvfs.cli.shared.output import print_json
from bvfs.commands.consistency import one_seq
from bvfs.commands.log import (
    chain_of,
    event_fields,
    event_line,
    events_below,
    kept_versions,
    maker_of,
    version_fields,
)
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.model.text import shown
from bvfs.model.units import format_size, format_time
from bvfs.namespace import paths
from bvfs.namespace.history import version_log
from bvfs.namespace.history.events import Event
from bvfs.namespace.labels import labels


@click.command(epilog=examples("bvfs log plan.md", "bvfs log -n 20"))
@optional_path
@click.option("-n", "--limit", type=click.IntRange(min=1, max=2**31), help="Show only this many.")
@vault_json_options
def log(path: str | None, limit: int | None, vault: Path | None, as_json: bool) -> None:
    """List a file's versions, or the changes under a folder, newest first."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session, one_seq(session) as head:
        rows = session.rows
        with rows.steady():
            top = paths.canonical(rows, place.path, follow=True)
            chain = chain_of(rows, top)
            versions = kept_versions(rows, chain)
        if versions is None:
            _print_events(rows, islice(events_below(rows, top, chain, head), limit), as_json)
        else:
            _print_versions(rows, versions[:limit], as_json)


def _print_versions(rows: Rows, versions: list[version_log.Numbered], as_json: bool) -> None:
    if as_json:
        return print_json(
            [
                version_fields(rows, each) | {"app_data": labels.app_data_of(rows, each.version)}
                for each in versions
            ]
        )
    for number, version in versions:
        when = f"{format_time(version.time)}  {f'@{version.seq}':<8}"
        branch = f" ({shown(version.branch)})" if version.branch else ""
        size = format_size(version.size)
        maker = maker_of(rows, version.seq, version.author)
        click.echo(f"{number:>4}  {when} {size:>10}  {maker}{branch}")


def _print_events(rows: Rows, events: Iterable[Event], as_json: bool) -> None:
    if as_json:
        return print_json([event_fields(rows, event) for event in events])
    for event in events:
        click.echo(event_line(rows, event))
