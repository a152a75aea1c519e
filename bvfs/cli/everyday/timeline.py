"""`bvfs timeline`."""

import shutil
import sys
from itertools import islice
from pathlib import Path

import click

from bvfs.cli.shared.options import examples, optional_path, vault_json_options
from bvfs.cli.shared.output import print_json, remark
from bvfs.commands.consistency import one_commit
from bvfs.commands.log import chain_of
from bvfs.commands.timeline import cells_of, entries_of
from bvfs.control.places import locate
from bvfs.control.session import open_session
from bvfs.namespace import paths
from bvfs.namespace.history.timeline import TimelineEntry, fields_of

_SCREENFUL = 20
_WIDEST_COLUMN = 24


@click.command(epilog=examples("bvfs timeline", "bvfs timeline --since yesterday --program sed"))
@optional_path
@click.option("--since", metavar="WHEN", help="Only those that went on after this moment.")
@click.option("--until", metavar="WHEN", help="Only those that had begun by this moment.")
@click.option("--author", metavar="NAME", help="Only this user's.")
@click.option("--program", metavar="NAME", help="Only this program's.")
@click.option(
    "-n",
    "--limit",
    type=click.IntRange(min=1, max=2**31),
    help=f"Show only this many. On a terminal, {_SCREENFUL} by default.",
)
@click.option(
    "--all", "everything", is_flag=True, help="Include scratch, and count the files in .git."
)
@vault_json_options
def timeline(
    path: str | None,
    since: str | None,
    until: str | None,
    author: str | None,
    program: str | None,
    limit: int | None,
    everything: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """List the commands that changed a file or a tree, newest first."""
    place = locate(path, vault, follow=True)
    is_cut = limit is None and not as_json and sys.stdout.isatty()
    with open_session(place.folder) as session, one_commit(session):
        top = paths.canonical(session.rows, place.path, follow=True)
        found = entries_of(
            session,
            top,
            everything=everything,
            since=since,
            until=until,
            author=author,
            program=program,
            quickly=not as_json,
        )
        entries = list(islice(found, _SCREENFUL if is_cut else limit))
        if not entries:
            chain_of(session.rows, top)  # A path that never existed is a mistake.
    if as_json:
        return print_json([fields_of(entry) for entry in entries])
    _print_table(entries)
    if not entries:
        remark("No activity matches")
    elif is_cut and len(entries) == _SCREENFUL:
        remark(f"These are the latest {_SCREENFUL}. Give -n to see more")


def _print_table(entries: list[TimelineEntry]) -> None:
    lines = [cells_of(entry) for entry in entries]
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*lines, strict=True)]
    pads = str.ljust, str.rjust, str.ljust, str.ljust, str.rjust
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for entry, cells in zip(entries, lines, strict=True):
        columns = zip(pads, cells, widths, strict=False)
        start = "".join(f"{pad(cell, width)}  " for pad, cell, width in columns)
        ends = [cells_of(entry, names)[-1] for names in range(len(entry.tally.names), 0, -1)]
        click.echo(start + next((end for end in ends if len(start + end) <= room), ends[-1]))
