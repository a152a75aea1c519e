"""`bvfs diff`."""

import os
import sys
from pathlib import Path

import click

from bvfs.cli.shared.moments import choose
from bvfs.cli.shared.options import all_option, examples, optional_path, vault_json_options
from bvfs.cli.shared.output import mention_left_out, print_json, remark
from bvfs.commands.consistency import one_commit
from bvfs.commands.diff import differences_between, fields_of, line_of, patch_lines, start_of
from bvfs.control.places import locate
from bvfs.control.session import Session, open_session
from bvfs.model.text import for_one_line
from bvfs.namespace import paths
from bvfs.namespace.history.diff import Difference


@click.command(
    epilog=examples("bvfs diff --from 10m", "bvfs diff plan.md --from yesterday --to 1h")
)
@optional_path
@click.option("--from", "start", metavar="WHEN", help="In a fork, the fork point by default.")
@click.option("--to", "end", metavar="WHEN", help="Now, by default.")
@click.option("--summary", is_flag=True, help="Only name the files that differ.")
@all_option
@vault_json_options
def diff(
    path: str | None,
    start: str | None,
    end: str | None,
    summary: bool,
    everything: bool,
    vault: Path | None,
    as_json: bool,
) -> None:
    """Show what changed in a file or a tree between two moments."""
    place = locate(path, vault, follow=True)
    with open_session(place.folder) as session:
        rows = session.rows
        with one_commit(session) as head:
            top = paths.canonical(rows, place.path, follow=True)
            if (start := start_of(rows, top, start)) is None:
                raise click.UsageError("Give --from WHEN. Only a fork has a default.")
            old = choose(rows, start, "From").seq
            new = head if end is None else choose(rows, end, "To").seq
            differences, left_out = differences_between(session, top, old, new, everything)
        mention_left_out(left_out)
        if as_json:
            print_json([fields_of(difference) for difference in differences])
        elif not differences:
            remark("Nothing else differs" if left_out else "Nothing differs")
        else:
            for difference in differences:
                click.echo(line_of(difference)) if summary else _print_patch(session, difference)


def _print_patch(session: Session, difference: Difference) -> None:
    lines = patch_lines(session.reader, difference)
    if sys.stdout.isatty():
        for line in lines:
            click.echo(for_terminal(*line), color=not os.environ.get("NO_COLOR"))
    else:
        sys.stdout.buffer.writelines(text + b"\n" for text, _ in lines)


def for_terminal(line: bytes, is_heading: bool) -> str:
    """In colour, with none of the file's own control codes."""
    text = for_one_line(line)
    if is_heading:
        return click.style(text, bold=True)
    colour = {b"+": "green", b"-": "red", b"@": "cyan"}.get(line[:1])
    return click.style(text, fg=colour) if colour else text
