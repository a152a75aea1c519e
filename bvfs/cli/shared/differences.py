"""Printing what differs: as a patch, as a list of names, or as JSON."""

import os
import sys

import click

from bvfs.cli.shared.output import mention_left_out, print_json, remark
from bvfs.commands.diff import fields_of, line_of, patch_lines
from bvfs.control.session import Session
from bvfs.model.text import for_one_line
from bvfs.namespace.history.diff import Difference

summary_option = click.option("--summary", is_flag=True, help="Only name the files that differ.")


def print_differences(
    session: Session, differences: list[Difference], left_out: int, summary: bool, as_json: bool
) -> None:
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
